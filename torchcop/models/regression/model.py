"""The regression copula model."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchcop.copulas import RegressionCopula
from torchcop.copulas.regression import row_scaling
from torchcop.data import DataError, check_same_rows
from torchcop.inference.diagnostics import Samples
from torchcop.margins import ScoreMixture
from torchcop.margins._rules import is_discrete
from torchcop.models.regression._design import TERM_BASES
from torchcop.models.regression._effects import effects_on_grids, effects_on_rows
from torchcop.models.regression._holdout import recalibrate
from torchcop.models.regression._inference import Inference
from torchcop.models.regression._masses import MassMixture
from torchcop.models.regression._predictive import PREDICTIVE_DRAWS, components
from torchcop.models.regression._prior import PRIORS
from torchcop.models.regression._response import check_margin, encode_response, has_masses
from torchcop.models.regression._terms import Layout, TermBasis

_BASES = ("mlp", "linear", *TERM_BASES)
_EFFECT_DRAWS = 1000


class Regression(Inference):
    r"""Distributional regression by the implicit copula of a Bayesian linear model (Smith 2023, section 6).

    With margin :math:`G` and features :math:`b_i`, the normal score :math:`\Phi^{-1}(G(y_i))` is
    :math:`N(s_i b_i'\beta, s_i^2\sigma_i^2)`, where :math:`\beta_j \sim N(0, \lambda_j^2)` and
    :math:`s_i = (\sigma_i^2 + \sum_j b_{ij}^2\lambda_j^2)^{-1/2}`. A point mass stands for an interval of scores.

    The draws are ``beta`` and ``global_scale`` (:math:`\tau`); ``local_scale`` under the horseshoe; ``inclusion`` under
    spike and slab; ``length_scale`` for smooth terms; ``intercept`` and ``intercept_scale`` with either of those two;
    and ``alpha`` and ``alpha_scale`` in the heteroscedastic form.

    Args:
        basis: ``"mlp"``, ``"linear"``, ``"spline"``, ``"radial"``, or a module that maps a batch of rows to features
            ``(rows, p)``. A module is trained unless none of its parameters requires a gradient.
        margin: ``"kde"``, ``"log_kde"``, ``"inflated_kde"``, ``"discrete"``, ``"asymmetric_laplace"`` or ``"normal"``,
            which are fitted to ``y`` first; ``"auto"``, which picks by its values; or any univariate distribution,
            which is used as it is.
        prior: ``"ridge"``, ``"horseshoe"`` or, under a fixed basis, ``"spike_slab"``. By default ridge for a network,
            and otherwise the horseshoe.
        heteroscedastic: Whether :math:`\sigma_i^2 = \exp(b_i'\alpha)` rather than 1. By default, for a learnt basis.
        members: The size of the ensemble. By default 12 for ``"mlp"``, and otherwise 1.
        standardize: Whether to centre and scale the covariates.
        hidden: The widths of the hidden layers of ``"mlp"``.
        holdout: The share of rows that each member of a learnt basis keeps for early stopping and recalibration.
        knots: The intervals of each spline, or the centres of the narrowest radial functions. By default it depends on
            the number of covariates.
    """

    def __init__(
        self,
        basis: str | nn.Module = "mlp",
        *,
        margin: str | Distribution = "auto",
        prior: str | None = None,
        heteroscedastic: bool | None = None,
        members: int | None = None,
        standardize: bool = True,
        hidden: Sequence[int] = (64, 64),
        holdout: float = 0.12,
        knots: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(basis, nn.Module) and basis not in _BASES:
            raise ValueError(f"basis must be {', '.join(map(repr, _BASES))} or a torch.nn.Module, not {basis!r}.")
        check_margin(margin)
        self.basis_name = basis if isinstance(basis, str) else "module"
        self.basis = nn.Identity() if isinstance(basis, str) else basis
        self.learnt = self.basis_name == "mlp" or self.has_weights
        self.margin_choice, self.margin = margin, margin
        self.margin_name = margin if isinstance(margin, str) else type(margin).__name__
        self.prior = ("ridge" if self.basis_name in ("mlp", "module") else "horseshoe") if prior is None else prior
        self.heteroscedastic = self.learnt if heteroscedastic is None else heteroscedastic
        self.members = (12 if self.basis_name == "mlp" else 1) if members is None else members
        self.standardize, self.hidden, self.holdout, self.knots = standardize, tuple(hidden), holdout, knots
        self.width = 0
        if self.prior not in PRIORS:
            raise ValueError(f"prior must be one of {', '.join(map(repr, PRIORS))}, not {prior!r}.")
        if self.prior == "spike_slab" and self.learnt:
            raise ValueError(
                "prior='spike_slab' selects among fixed features, but this basis is learnt. "
                "Pass basis='linear', 'spline' or 'radial', or freeze the network."
            )
        if not all(isinstance(each, int) and each > 0 for each in (self.members, *self.hidden)):
            raise ValueError(f"members and hidden must be positive whole numbers, not {members!r} and {hidden!r}.")
        if not 0 <= holdout <= 0.5:
            raise ValueError(f"holdout must be between 0 and 0.5, not {holdout!r}.")
        if knots is not None and self.basis_name not in TERM_BASES:
            raise ValueError(
                f"The {self.basis_name!r} basis has no knots. Leave knots out, or pass basis='spline' or 'radial'."
            )
        if knots is not None and not (isinstance(knots, int) and knots >= 2):
            raise ValueError(f"knots must be a whole number, 2 or more, not {knots!r}.")

    def predict(  # type: ignore[override]
        self, samples: Samples, x: Any = None, *, plug_in: bool = False, draws: int = PREDICTIVE_DRAWS
    ) -> ScoreMixture:
        """The Bayes predictive over this many draws, or with ``plug_in`` the one at the posterior means."""
        if draws < 1:
            raise ValueError(f"draws must be at least 1, not {draws}.")
        summary = "plug_in" if plug_in else "moments" if self.learnt else "draws"
        some = self._thin(samples, draws if self.learnt else max(draws // self.members, 1))
        # By blocks, because an ensemble's features are far larger than what is kept of them.
        parts = [components(self._features(block), some, summary) for block in self._inputs(x).split(2**15)]
        loc, scale = (torch.cat(each) for each in zip(*parts, strict=True))
        loc, scale, weight = recalibrate(loc, scale, self.recalibration) if self.learnt else (loc, scale, None)
        if has_masses(margin := self._fitted_margin()):
            return MassMixture(margin, loc, scale, weight, self.response)
        return ScoreMixture(margin, loc, scale, weight)

    def log_score(self, samples: Samples, y: Any, x: Any = None) -> Tensor:
        check_same_rows(y, x)
        response = self.response.encode(y).to(self.recalibration)
        encode_response(
            self._fitted_margin(), response, self.response.name, y
        )  # Names a row that the margin rules out.
        return self.predict(samples, x).log_prob(response)

    def simulate(self, samples: Samples, n: int, x: Any = None) -> pd.DataFrame:
        table = super().simulate(samples, n, x)
        if is_discrete(self._fitted_margin()):
            table[self.response.name] = self.response.column.decode(table[self.response.name].to_numpy())
        return table

    def margins(self, samples: Samples, x: Any = None) -> dict[Hashable, Distribution]:
        return {self.response.name: self._fitted_margin()}

    def copula(self, samples: Samples, x: Any = None) -> RegressionCopula:
        """The copula of the responses at the rows of ``x``, at the parameters' posterior medians."""
        middle = {name: values.flatten(0, 1).median(0).values for name, values in samples.items()}
        features, scale = self._features(self.encode_covariates(x)), self.shrinkage.scale(middle)
        return RegressionCopula(features, scale, row_scaling(features, scale, self.shrinkage.alpha(middle))[1].exp())

    def effects(self, samples: Samples, level: float, x: Any = None) -> pd.DataFrame:
        """Each term's part of the normal score's mean, over its covariate's range or at the rows of ``x``."""
        if not isinstance(self.basis, TermBasis) or self.covariates is None:
            raise ValueError(
                f"Only basis='spline' and 'radial' have terms with effects, and this one is {self.basis_name!r}. "
                "The effects of a linear basis are beta, in summary()."
            )
        draws = self._thin(samples, _EFFECT_DRAWS)
        draws = {name: values.flatten(0, -2) for name, values in draws.items()}
        if x is None:
            return effects_on_grids(self.basis, self.covariates, draws, level)
        inputs = self._inputs(x)
        index = x.index if isinstance(x, pd.DataFrame | pd.Series) else pd.RangeIndex(len(inputs))
        return effects_on_rows(self.basis, inputs, index, draws, level)

    def axes(self) -> dict[str, dict[str, list[Any]]]:
        named = self.covariates.feature_names if self.basis_name == "linear" and self.covariates else None
        names: list[Any] = named or [*range(self.width)]
        layout = self.basis.layout() if isinstance(self.basis, TermBasis) else Layout(names, names)
        member: dict[str, list[Any]] = {"member": list(range(self.members))} if self.members > 1 else {}
        features = member | {"feature": layout.features}
        terms = member | {"term": layout.terms} if self.shrinkage.grouped else features
        return {
            **dict.fromkeys(("beta", "alpha"), features),
            **dict.fromkeys(("local_scale", "inclusion"), terms),
            **dict.fromkeys(("global_scale", "alpha_scale", "intercept", "intercept_scale"), member),
            "length_scale": member | {"smooth_term": layout.terms[: self.shrinkage.smooth]},
        }

    def choices(self) -> dict[str, Any]:
        names = {"basis": self.basis_name, "margin": self.margin_name, "prior": self.prior}
        return names | {"heteroscedastic": self.heteroscedastic, "members": self.members}

    def arguments(self) -> dict[str, Any]:
        basis = self._given_basis() if self.basis_name == "module" else self.basis_name
        others = {"standardize": self.standardize, "hidden": list(self.hidden), "holdout": self.holdout}
        return self.choices() | others | {"basis": basis, "margin": self.margin_choice, "knots": self.knots}

    def _inputs(self, x: Any) -> Tensor:
        inputs = self.encode_covariates(x)
        if not len(inputs):
            raise DataError("x has no rows. Pass at least one.")
        return inputs
