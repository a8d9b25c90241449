"""The Gaussian process copula model."""

import copy
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchcop.copulas import GaussianProcessCopula
from torchcop.data import DataError, check_same_rows
from torchcop.data.limits import check_memory
from torchcop.inference.diagnostics import Samples
from torchcop.margins import ScoreMixture, margin_from_state, margin_state, margin_to, quantile
from torchcop.models._margins import check_margin, fit_margin, margin_name, normal_scores
from torchcop.models.base import Batch, Data
from torchcop.models.gaussian_process._fitting import Fitting
from torchcop.models.gaussian_process._kernel import Covariance, Process, default_kernel, inferred_paths
from torchcop.models.gaussian_process._library import gpytorch
from torchcop.models.gaussian_process._margin import choose_margin, first_margin
from torchcop.models.gaussian_process._predictive import Predictor, thin
from torchcop.models.gaussian_process._prior import Prior
from torchcop.models.gaussian_process._rows import split_off, spread_ties, try_kernel
from torchcop.models.gaussian_process._target import Target
from torchcop.special import Probability

_LEAST_ROWS = 10
_MOST_EXACT = 2000
_POINTS, _POINTS_WHEN_HUGE, _HUGE = 512, 256, 20_000
_HOLDOUT, _MOST_HELD_OUT = 0.12, 4096
_PROBE_ROWS = 64
_MATRICES = 4  # The kernel, its factor, and their gradients.


class GaussianProcess(Fitting):
    r"""Distributional regression by the implicit copula of a Gaussian process (Smith 2023, section 6.2).

    With margin :math:`G`, the normal scores :math:`\Phi^{-1}(G(y_i))` are jointly normal with the correlation
    :math:`S(K + \sigma^2 I)S`, where :math:`K_{ij} = k(x_i, x_j)` and :math:`S_{ii} = (K_{ii} + \sigma^2)^{-1/2}`. The
    draws are named by the kernel's parameters, such as ``base_kernel.lengthscale``, and ``noise`` (:math:`\sigma^2`).

    Args:
        kernel: Any GPyTorch kernel. Its priors and constraints hold, and parameters that require no gradient stay
            fixed. The weights of a network inside it are point estimates. By default, a Matérn 5/2 kernel with a length
            scale for each feature.
        margin: ``"kde"``, ``"log_kde"``, ``"asymmetric_laplace"`` or ``"normal"``, which are fitted to ``y`` first; or
            any continuous distribution, which is used as it is. ``"auto"`` is ``"kde"``, made smoother if that fits the
            rows better.
        inducing: The most inducing points, or None for the exact process. ``"auto"`` is exact up to 2,000 rows, and
            takes 512 points up to 20,000 rows and 256 beyond.
        standardize: Whether to centre and scale the covariates. The kernel's lengths are then in standard deviations.
    """

    def __init__(
        self,
        kernel: nn.Module | None = None,
        margin: str | Distribution = "auto",
        *,
        inducing: int | str | None = "auto",
        standardize: bool = True,
    ) -> None:
        super().__init__()
        if kernel is not None and not isinstance(kernel, gpytorch().kernels.Kernel):
            raise TypeError(f"kernel must be a GPyTorch kernel, such as gpytorch.kernels.RBFKernel(), not {kernel!r}.")
        if kernel is not None and any(
            isinstance(part, gpytorch().kernels.InducingPointKernel) for part in kernel.modules()
        ):
            raise ValueError(
                "An InducingPointKernel needs a likelihood of its own. Pass its base kernel, and inducing=."
            )
        if isinstance(inducing, numbers.Integral) and not isinstance(inducing, bool) and int(inducing) > 0:
            inducing = int(inducing)
        elif not (inducing is None or (isinstance(inducing, str) and inducing == "auto")):
            raise ValueError(f"inducing must be 'auto', None or a positive whole number, not {inducing!r}.")
        check_margin(margin)
        self._given = (kernel,)  # In a tuple, since only its copy is trained and saved.
        self.margin_choice, self.margin = margin, margin
        self.inducing, self.standardize = inducing, standardize
        self.bandwidth, self._dtype = 1.0, torch.float64
        self._saved_probe: Tensor | None = None

    @property
    def kernel(self) -> nn.Module | None:
        """Once the model is fitted, its copy of the kernel, with any network trained. The draws are not put in it."""
        return self.target.process.kernel if "target" in self._modules else self._given[0]

    # Data

    def prepare(self, y: Any, x: Any = None, *, split: bool = True) -> Data:
        self.learn_schemas(y, x)
        response = self.response.encode(y).detach()
        inputs, self._dtype = self._inputs(x, response.device).detach(), response.dtype
        if self.rows < _LEAST_ROWS:
            raise DataError(f"GaussianProcess needs at least {_LEAST_ROWS} rows, but y has {self.rows}. Pass more.")
        request = f"inducing={self.inducing!r} for {self.rows:,} rows"
        check_memory(
            _MATRICES * min(self._most_points() or self.rows, self.rows) ** 2, request, "Pass inducing='auto'."
        )
        self.margin = first_margin(self.margin_choice, response, self.response.name)
        # In a random order, so that the first few rows are a fair sample of them all.
        order, uniform = torch.randperm(self.rows, device=inputs.device), torch.rand_like(inputs[:, 0])

        def encode(margin: Distribution) -> Batch:
            batch = self._batch(margin, response, inputs, y)
            batch["score"] = spread_ties(batch["score"], uniform)
            return {name: values[order] for name, values in batch.items()}

        self.target, self.bandwidth = self._make_target(inputs[order]), 1.0
        if isinstance(self.margin_choice, str) and self.margin_choice == "auto" and not self.has_weights:
            self.margin, self.bandwidth = choose_margin(self.target, response, self.margin, encode)
        batch = encode(self.margin)
        self.predictor = Predictor(batch)
        held_out = min(round(_HOLDOUT * self.rows), _MOST_HELD_OUT)
        data = split_off(batch, held_out) if split and self.has_weights else Data(batch)
        self.begin(data.training)
        return data

    def encode(self, y: Any, x: Any = None) -> Batch:
        """The normal ``"score"``, its ``"log_slope"``, and the kernel's input ``"x"``, all in float64."""
        check_same_rows(y, x)
        inputs = self._inputs(x, self.predictor.x.device)
        return self._batch(self._fitted_margin(), self.response.encode(y).to(inputs.device, self._dtype), inputs, y)

    def _batch(self, margin: Distribution, response: Tensor, inputs: Tensor, source: Any) -> Batch:
        score, log_slope = normal_scores(margin, response, self.response.name, source)
        return {"score": score.double(), "log_slope": log_slope.double(), "x": inputs}

    def _inputs(self, x: Any, device: torch.device) -> Tensor:
        if not len(inputs := self.encode_covariates(x)):
            raise DataError("x has no rows. Pass at least one.")
        # A factorisation in float32 fails at noise levels that are common.
        return inputs.reshape(len(inputs), -1).to(device, torch.float64)

    def _make_target(self, inputs: Tensor) -> Target:
        # A process with nothing to infer sets the layers' modes. Lazy ones take their sizes in the trial.
        kernel, probe = Process(self._copy_kernel(inputs), ()).kernel, inputs[:_PROBE_ROWS]
        try_kernel(kernel, probe)
        target = Target(Process(kernel, inferred_paths(kernel)).to(inputs.device), self._most_points())
        spread = torch.ones_like(inputs[0]) if self.standardize else inputs.std(0)
        target.prior = Prior(target.process, probe, spread.where(spread > 0, 1))
        return target

    def _copy_kernel(self, inputs: Tensor) -> nn.Module:
        kernel = default_kernel(inputs.shape[1]) if self._given[0] is None else copy.deepcopy(self._given[0])
        return kernel.to(inputs.device, torch.float64)

    def _most_points(self) -> int | None:
        if not isinstance(self.inducing, str):
            return self.inducing
        return None if self.rows <= _MOST_EXACT else _POINTS if self.rows <= _HUGE else _POINTS_WHEN_HUGE

    def _fitted_margin(self) -> Distribution:
        assert isinstance(self.margin, Distribution)
        return self.margin

    def _apply(self, fn: Callable[..., Any], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if "predictor" in self._modules:
            self.margin = margin_to(self._fitted_margin(), device=self.predictor.x.device)
        return self

    # Results

    def predict(  # type: ignore[override]
        self, samples: Samples, x: Any = None, *, plug_in: bool = False, draws: int | None = None
    ) -> ScoreMixture:
        """The Bayes predictive over this many draws, or with ``plug_in`` the one at the posterior medians.

        Each draw costs a factorisation, so by default there are from 64 for small data down to 4 for large.
        """
        values = self._medians(samples)[None] if plug_in else self._thin(samples, draws)
        loc, scale = self.predictor.components(self.target, values, self._inputs(x, values.device))
        if not (finite := (loc + scale).isfinite().all(-1)).all():
            raise DataError(f"The kernel is not finite at row {int((~finite).nonzero()[0])} of x. Check that row.")
        return ScoreMixture(self._fitted_margin(), loc.to(self._dtype), scale.to(self._dtype))

    def log_score(self, samples: Samples, y: Any, x: Any = None) -> Tensor:
        check_same_rows(y, x)
        response = self.response.encode(y).to(self.predictor.x.device, self._dtype)
        normal_scores(self._fitted_margin(), response, self.response.name, y)  # Names a row that the margin rules out.
        return self.predict(samples, x).log_prob(response)

    @torch.no_grad()
    def simulate(self, samples: Samples, n: int, x: Any = None, *, joint: bool = False) -> pd.DataFrame:
        """``n`` new rows that cycle through the rows of ``x``. With ``joint``, each cycle is one field."""
        if not joint:
            return super().simulate(samples, n, x)
        rows = len(inputs := self._inputs(x, self.predictor.x.device))
        if n % rows:
            raise DataError(f"n={n} is not a multiple of the {rows} rows of x. Pass n={rows} for one draw a row.")
        scores = self.predictor.sample(self.target, self._thin(samples, None), inputs, n // rows)
        values = quantile(self._fitted_margin(), Probability.from_normal_score(scores.flatten().to(self._dtype)))
        index = x.index[list(range(rows)) * (n // rows)] if isinstance(x, pd.DataFrame | pd.Series) else None
        return pd.DataFrame({self.response.name: values.cpu().numpy()}, index=index)

    def copula(self, samples: Samples, x: Any = None) -> GaussianProcessCopula:
        """The copula of the responses at the rows of ``x``, at the parameters' posterior medians."""
        covariance = Covariance(self.target.process, self._medians(samples))
        return GaussianProcessCopula(covariance.between, self._inputs(x, self.predictor.x.device), covariance.noise)

    def margins(self, samples: Samples, x: Any = None) -> dict[Any, Distribution]:
        return {self.response.name: self._fitted_margin()}

    def _medians(self, samples: Samples) -> Tensor:
        return self.target.process.joined(samples).median(0).values

    def _thin(self, samples: Samples, draws: int | None) -> Tensor:
        if draws is None:
            draws = min(max(self.target.affordable(self.rows) // 12, 4), 64)
        if not isinstance(draws, numbers.Integral) or draws < 1:
            raise ValueError(f"draws must be a whole number, at least 1, not {draws!r}.")
        return thin(self.target.process.joined(samples), draws)

    def axes(self) -> dict[str, dict[str, list[Any]]]:
        assert self.covariates is not None
        features = self.covariates.feature_names
        named = self.target.process.by_feature(len(features))
        return {name: {"feature": features} for name in named}

    def choices(self) -> dict[str, Any]:
        points = None if self.target.points is None else len(self.target.points)
        names = {"kernel": type(self.kernel).__name__, "margin": margin_name(self.margin_choice)}
        return names | ({"bandwidth": self.bandwidth} if self.bandwidth != 1 else {}) | {"inducing": points}

    # Saving

    def arguments(self) -> dict[str, Any]:
        options = {"inducing": self.inducing, "standardize": self.standardize}
        return {"kernel": self._given[0], "margin": self.margin_choice} | options

    def export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        description, _ = super().export()
        fitted = margin_state(self._fitted_margin()) if isinstance(self.margin_choice, str) else None
        margin, tensors = fitted or (None, {})
        tensors = tensors | {f"rows.{name}": values for name, values in self.predictor.batch().items()}
        tensors |= {"probe": self._probe(), "like": torch.zeros((), dtype=self._dtype)}
        if self.target.points is not None:
            tensors["points"] = self.target.points
        return description | {
            "margin": margin,
            "bandwidth": self.bandwidth,
            "inferred": self.target.process.paths,
        }, tensors

    def restore(self, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        super().restore(description, tensors)
        self.predictor = Predictor({name: tensors[f"rows.{name}"] for name in ("x", "score")})
        kernel = self._copy_kernel(self.predictor.x)
        # Some kernels and layers make their tensors on first use.
        try:
            try_kernel(Process(kernel, ()).kernel, self.predictor.x[:_PROBE_ROWS])
        except ValueError as error:
            raise DataError(f"the kernel given is not like that of the fit. {error}") from error
        if lacking := set(description["inferred"]) - dict(kernel.named_parameters()).keys():
            raise DataError(f"the kernel given has no parameter {min(lacking)!r}. Pass one like that of the fit.")
        self.target = Target(Process(kernel, description["inferred"]), self._most_points())
        self.target.points, self._saved_probe = tensors.get("points"), tensors["probe"]
        self.bandwidth, self._dtype = description["bandwidth"], tensors["like"].dtype
        if description["margin"] is None:
            self.margin = fit_margin(self.margin_choice, tensors["like"])
        else:
            self.margin = margin_from_state(description["margin"], tensors)

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        result = super().load_state_dict(*args, **kwargs)
        if self._saved_probe is not None:
            saved, self._saved_probe = self._saved_probe, None
            self.requires_grad_(False)
            # Kernels as unlike as the RBF and the Matérn have the same parameters.
            if not torch.allclose(self._probe(), saved, rtol=1e-5, atol=1e-6 * float(saved.abs().max())):
                raise DataError("the kernel given is not the function that was fitted. Pass one built in the same way.")
        return result

    @torch.no_grad()
    def _probe(self) -> Tensor:
        return self.target.process.kernel(self.predictor.x[:_PROBE_ROWS]).to_dense()
