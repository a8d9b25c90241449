"""The regression copula model."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, Self

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchcop.copulas import RegressionCopula
from torchcop.copulas.regression import conditional_normal, row_scaling
from torchcop.data import DataError, check_same_rows
from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples, verdict
from torchcop.inference.factor_covariance import FactorCovariance
from torchcop.inference.muon import BatchedMuon
from torchcop.margins import ScoreMixture, margin_from_state, margin_state, margin_to
from torchcop.models._margins import check_margin, fit_margin, margin_name, normal_scores, warn_of_awkward_response
from torchcop.models.base import Batch, Data, Model, TrainingPlan
from torchcop.models.regression import _sampler, _start
from torchcop.models.regression._basis import Copies, apply_network, frozen_features
from torchcop.models.regression._collapsed import Collapsed, prior_scale
from torchcop.models.regression._holdout import NO_RECALIBRATION, fit_recalibration, hold_out, recalibrate
from torchcop.models.regression._predictive import components, thin
from torchcop.nn._shrinkage import LOG_ALPHA_SCALE_MEAN, LOG_ALPHA_SCALE_SD, check_prior, log_normal
from torchcop.nn.mlp import MLPBasis

_LEAST_ROWS = 10
_PREDICTIVE_DRAWS = 200
_PILOT_ROWS = 2000
_LARGEST_PILOT_GAIN = 0.05


class Regression(Model):
    r"""Distributional regression by the implicit copula of a Bayesian linear model (Smith 2023, section 6.3).

    With margin :math:`G` and features :math:`b_i`, the normal score :math:`\Phi^{-1}(G(y_i))` is
    :math:`N(s_i b_i'\beta, s_i^2\sigma_i^2)`, where :math:`\beta_j \sim N(0, \lambda_j^2)` and
    :math:`s_i = (\sigma_i^2 + \sum_j b_{ij}^2\lambda_j^2)^{-1/2}`. The draws are named ``beta``, ``global_scale``
    (:math:`\tau`), ``local_scale`` (:math:`\lambda`, under the horseshoe), and ``alpha`` and ``alpha_scale``.

    Args:
        basis: ``"mlp"``, ``"linear"``, or a module that maps a batch of rows to features ``(rows, p)``. A module is
            trained unless none of its parameters requires a gradient.
        margin: ``"auto"`` or ``"kde"``, ``"asymmetric_laplace"`` or ``"normal"``, which are fitted to ``y`` first; or
            any continuous distribution, which is used as it is.
        prior: ``"ridge"`` or ``"horseshoe"``. By default the horseshoe for the linear basis, and otherwise ridge.
        heteroscedastic: Whether :math:`\sigma_i^2 = \exp(b_i'\alpha)` rather than 1. By default, for a learnt basis.
        members: The size of the ensemble. By default 12 for ``"mlp"``, and otherwise 1.
        standardize: Whether to centre and scale the covariates.
        hidden: The widths of the hidden layers of ``"mlp"``.
        holdout: The share of rows that each member of a learnt basis keeps for early stopping and recalibration.
    """

    broadcasts = True
    recalibration: Tensor
    training_rows: Tensor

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
    ) -> None:
        super().__init__()
        if not isinstance(basis, nn.Module) and basis not in ("mlp", "linear"):
            raise ValueError(f"basis must be 'mlp', 'linear' or a torch.nn.Module, not {basis!r}.")
        self.basis_name = basis if isinstance(basis, str) else "module"
        self.basis = nn.Identity() if isinstance(basis, str) else basis
        self.learnt = self.basis_name == "mlp" or self.has_weights
        self.margin_choice, self.margin = margin, margin
        self.prior = ("horseshoe" if self.basis_name == "linear" else "ridge") if prior is None else prior
        self.heteroscedastic = self.learnt if heteroscedastic is None else heteroscedastic
        self.members = (12 if self.basis_name == "mlp" else 1) if members is None else members
        self.standardize, self.hidden, self.holdout = standardize, tuple(hidden), holdout
        self.width = 0
        self._hints: _start.Hints = {}
        check_margin(margin)
        check_prior(self.prior)
        if not all(isinstance(each, int) and each > 0 for each in (self.members, *self.hidden)):
            raise ValueError(f"members and hidden must be positive whole numbers, not {members!r} and {hidden!r}.")
        if not 0 <= holdout <= 0.5:
            raise ValueError(f"holdout must be between 0 and 0.5, not {holdout!r}.")

    # Data

    def prepare(self, y: Any, x: Any = None, *, split: bool = True) -> Data:
        self.learn_schemas(y, x)
        response, inputs = self.response.encode(y).detach(), self.encode_covariates(x).detach()
        if self.rows < _LEAST_ROWS:
            raise DataError(f"Regression needs at least {_LEAST_ROWS} rows, but y has {self.rows}. Pass more rows.")
        self._build(response)
        self.margin = fit_margin(self.margin_choice, response)
        warn_of_awkward_response(self.margin, response, self.response.name)
        self.width = self._measure_basis(inputs[:2])
        if self.learnt:
            self.basis.to(response.device)
        with torch.no_grad():
            batch = self._batch(response, inputs, y)
        data = hold_out(batch, self.holdout, self.members) if split and self.learnt and self.holdout else Data(batch)
        used = self._used(data.training)
        self.training_rows[:] = len(data.training["score"]) if used is None else used.sum(-1)
        self._hints = self._find_start(data.training)
        return data

    def encode(self, y: Any, x: Any = None) -> Batch:
        """The normal ``"score"``, its ``"log_slope"``, and as ``"x"`` a fixed basis or a learnt one's input."""
        check_same_rows(y, x)
        return self._batch(self.response.encode(y), self.encode_covariates(x), y)

    def _batch(self, y: Tensor, inputs: Tensor, source: Any) -> Batch:
        score, log_slope = normal_scores(self._fitted_margin(), y.to(self.recalibration), self.response.name, source)
        x = inputs.to(score.device) if self.learnt else self._features(inputs)
        return {"score": score, "log_slope": log_slope, "x": x}

    def _build(self, like: Tensor) -> None:
        """Make the modules and buffers that the schemas call for."""
        assert self.covariates is not None
        if self.basis_name != "module" and self.covariates.row_shape is not None:
            raise DataError(
                f"The {self.basis_name!r} basis needs a table, but x has more than two dimensions or is integers that "
                "are not standardized. Flatten it or make it floating point, or pass a network as the basis."
            )
        if self.basis_name == "mlp":
            continuous = self.covariates.continuous
            self.basis = MLPBasis(len(continuous), members=self.members, hidden=self.hidden, continuous=continuous)
        elif self.learnt and self.members > 1:
            self.basis = Copies(self._given_basis(), self.members)
        self.register_buffer("recalibration", like.new_tensor(NO_RECALIBRATION))
        self.register_buffer("training_rows", like.new_zeros(self.members))

    def _given_basis(self) -> nn.Module:
        return self.basis[0] if isinstance(self.basis, Copies) else self.basis

    def _measure_basis(self, inputs: Tensor) -> int:
        try:
            shape = frozen_features(self.basis, inputs).shape
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"The basis failed on {inputs.dtype} rows of shape {tuple(inputs.shape[1:])}: {error}. "
                "Text and gaps add indicator columns, which nn.LazyLinear adapts to. Token ids need standardize=False."
            ) from error
        if shape[:-1] != (*(self._member_shape if self.learnt else ()), len(inputs)):
            raise ValueError(
                f"The basis must give features of shape (rows, p), but gave {tuple(shape)} for {len(inputs)} rows. "
                "End it with torch.nn.Flatten(), or with pooling."
            )
        return shape[-1]

    def _features(self, inputs: Tensor) -> Tensor:
        features = frozen_features(self.basis, inputs).to(self.recalibration)
        if not features.isfinite().all():
            row = int((~features.isfinite()).nonzero()[0, -2])
            raise DataError(f"The basis gives a feature that is not finite for row {row} of x. Check that row and it.")
        return features

    def _find_start(self, batch: Batch) -> _start.Hints:
        if isinstance(self.basis, MLPBasis):
            return _start.start_linear(self.basis, batch["x"], batch["score"], self._used(batch))
        if self.learnt:
            return _start.start_flat(self._features(batch["x"][:256]))
        return _start.start_at_mode(self._collapsed(batch))

    def _fitted_margin(self) -> Distribution:
        assert isinstance(self.margin, Distribution)
        return self.margin

    @property
    def _member_shape(self) -> tuple[int, ...]:
        return (self.members,) if self.members > 1 else ()

    @staticmethod
    def _used(batch: Batch) -> Tensor | None:
        return batch["used"].T if "used" in batch else None

    def _apply(self, fn: Callable[..., Any], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if self.width:
            self.margin = margin_to(self._fitted_margin(), device=self.recalibration.device)
        return self

    # Inference

    def joint(self, batch: Batch) -> None:
        score, one = batch["score"], batch["score"].new_ones(())
        features = apply_network(self.basis, batch["x"]).to(score.dtype) if self.learnt else batch["x"]

        def vector(prior: Any, scale: Tensor) -> Distribution:
            return prior(scale.expand(*scale.shape[:-1], self.width)).to_event(1)

        def centred_normal(scale: Tensor) -> Distribution:
            return dist.Normal(torch.zeros_like(one), scale)

        with pyro.plate("member", self.members, dim=-1) if self.members > 1 else nullcontext():
            scale = self._sample("global_scale", dist.HalfCauchy(one), one).unsqueeze(-1)
            if self.prior == "horseshoe":
                scale = self._sample("local_scale", vector(dist.HalfCauchy, scale), one)
            beta, alpha = self._sample("beta", vector(centred_normal, scale), one), None
            if self.heteroscedastic:
                prior = dist.LogNormal(one * LOG_ALPHA_SCALE_MEAN, one * LOG_ALPHA_SCALE_SD)
                alpha_scale = self._sample("alpha_scale", prior, one).unsqueeze(-1)
                alpha = self._sample("alpha", vector(centred_normal, alpha_scale), one)
            loc, log_sd = conditional_normal(features, beta, scale, alpha)
            log_density = log_normal((score - loc) * (-log_sd).exp()) - log_sd + batch["log_slope"]
            used = self._used(batch)
            mean = log_density.mean(-1) if used is None else (log_density * used).sum(-1) / used.sum(-1).clamp(min=1)
            pyro.factor("y", mean * self.training_rows.squeeze(0))

    def _sample(self, name: str, prior: Any, like: Tensor) -> Tensor:
        hints = dict(self._hints.get(name, {}))
        if hints:
            hints["init_value"] = hints["init_value"].to(like).expand(self._member_shape + prior.event_shape)
        return pyro.sample(name, prior, infer=hints)  # type: ignore[arg-type]

    def default_guide(self) -> FactorCovariance:
        return FactorCovariance(self, factors=4 if self.learnt else 16)

    def training_plan(self) -> TrainingPlan:
        size = max(self.rows / 1000, 1)
        if self.learnt:
            batch_size, steps, rate = round(128 * size**0.3), round(540 * size**0.37), 0.01
            if self.basis_name == "module":
                steps, rate = 4 * steps, 0.003
        else:
            batch_size, steps, rate = max(4096, self.rows // 50), 800, 0.05
        # However large the table, every row is seen a few times.
        steps = max(steps, 4 * self.rows // batch_size)
        return TrainingPlan(steps, rate, batch_size, particles=1 if self.learnt else 16 if size < 5 else 4)

    def optimizer(self, guide: nn.Module, learning_rate: float) -> torch.optim.Optimizer:
        if not self.learnt:
            return super().optimizer(guide, learning_rate)
        weights = [each for each in self.parameters() if each.requires_grad]
        matrices = list(self.basis.weights) if isinstance(self.basis, MLPBasis) else []
        groups: list[dict[str, Any]] = [
            {"params": [each for each in weights if not any(each is other for other in matrices)]},
            {"params": list(guide.parameters()), "lr": learning_rate if matrices else 3 * learning_rate},
            {"params": matrices, "orthogonal": True, "weight_decay": 0.01},
        ]
        return BatchedMuon(groups, learning_rate, betas=(0.9, 0.95), weight_decay=0.0, fused=True)

    def validate(self, samples: Samples, batch: Batch) -> float:
        if not self.learnt:
            loc, scale = components(batch["x"], thin(samples, _PREDICTIVE_DRAWS), "draws")
            terms = log_normal((batch["score"][:, None] - loc) / scale) - scale.log()
            return float((terms.logsumexp(-1) - math.log(loc.shape[-1]) + batch["log_slope"]).mean())
        factors, log_scores = self._recalibrated_scores(samples, batch)
        self.recalibration.copy_(factors)
        return float(log_scores.mean())

    def _recalibrated_scores(self, samples: Samples, batch: Batch) -> tuple[Tensor, Tensor]:
        features = frozen_features(self.basis, batch["x"]).to(self.recalibration)
        return fit_recalibration(*components(features, thin(samples, _PREDICTIVE_DRAWS), "moments"), batch)

    def check(self, approximation: Approximation, data: Data) -> dict[str, Any]:
        """Under a fixed basis, by importance weights. Under a learnt one, by whether a short MCMC run predicts better.

        The coefficients of learnt features mean nothing apart from their predictions, and most directions of them are
        so weakly identified that importance weights would reject every fit.
        """
        if not self.learnt:
            return super().check(approximation, data)
        draws = approximation.sample(_PREDICTIVE_DRAWS)
        some = torch.randperm(len(data.training["score"]))[:_PILOT_ROWS]
        pilot_rows = {name: values[some] for name, values in data.training.items()}
        target = self._collapsed(pilot_rows)
        start = target.pack({name: values[:1] for name, values in draws.items()})
        pilot = self._cast(_sampler.sample(target, start, ChainPlan(1, 20, 10), most_steps=6).samples)
        judged = data.validation or pilot_rows
        variational = self._recalibrated_scores({name: values[None] for name, values in draws.items()}, judged)[1]
        gains = self._recalibrated_scores(pilot, judged)[1] - variational
        gain, error = float(gains.mean()), float(gains.std()) / math.sqrt(len(gains))
        failed = not gain - 2 * error <= _LARGEST_PILOT_GAIN
        problems = [f"a short MCMC run improves the log score by {gain:.2f} a row"] if failed else []
        return verdict(
            problems, mcmc_gain=gain, mcmc_gain_error=error, member_log_score=self._member_scores(draws, judged)
        )

    def _member_scores(self, draws: Samples, batch: Batch) -> Any:
        """Each member's mean log score on the rows that it did not train on, before recalibration."""
        loc, scale = components(self._features(batch["x"]), draws, "moments")
        scores = log_normal((batch["score"][:, None] - loc) / scale) - scale.log() + batch["log_slope"][:, None]
        return (
            (scores.masked_fill(batch["used"], math.nan) if "used" in batch else scores).nanmean(0).squeeze(0).tolist()
        )

    def sample_posterior(self, batch: Batch, plan: ChainPlan, start: Samples | None = None) -> Chains:
        target = self._collapsed(batch)
        if start is None:
            mode = _sampler.find_mode(target)
            noise = mode.new_empty(plan.chains, *self._member_shape, mode.shape[-1]).normal_()
            theta = mode + 2 * target.spread(mode) * noise
        else:
            theta = target.pack(start)
        run = _sampler.sample(target, theta, plan)
        return Chains(self._cast(run.samples), run.divergences)

    def maximize_likelihood(self, batch: Batch) -> tuple[Samples, dict[str, Any]]:
        target = self._collapsed(batch)
        start = _sampler.find_mode(target)
        estimate, value, search = _sampler.maximize_likelihood(target, start.expand(*self._member_shape, -1))
        log_slope = float((target.used * batch["log_slope"]).sum(-1).mean())
        samples = self._cast({name: values[None, None] for name, values in estimate.items()})
        return samples, search | {"log_likelihood": value / self.members + log_slope}

    def _collapsed(self, batch: Batch) -> Collapsed:
        features = self._features(batch["x"]) if self.learnt else batch["x"]
        return Collapsed(features, batch["score"], self._used(batch), self.prior == "horseshoe", self.heteroscedastic)

    def _cast(self, samples: Samples) -> Samples:
        return {name: values.to(self.recalibration) for name, values in samples.items()}

    # Results

    def predict(  # type: ignore[override]
        self, samples: Samples, x: Any = None, *, plug_in: bool = False, draws: int = _PREDICTIVE_DRAWS
    ) -> ScoreMixture:
        """The Bayes predictive over this many draws, or with ``plug_in`` the one at the posterior means."""
        if draws < 1:
            raise ValueError(f"draws must be at least 1, not {draws}.")
        summary = "plug_in" if plug_in else "moments" if self.learnt else "draws"
        some = thin(samples, draws if self.learnt else max(draws // self.members, 1))
        # By blocks, because an ensemble's features are far larger than what is kept of them.
        inputs = self.encode_covariates(x)
        if not len(inputs):
            raise DataError("x has no rows. Pass at least one.")
        parts = [components(self._features(block), some, summary) for block in inputs.split(2**15)]
        loc, scale = (torch.cat(each) for each in zip(*parts, strict=True))
        loc, scale, weight = recalibrate(loc, scale, self.recalibration) if self.learnt else (loc, scale, None)
        return ScoreMixture(self._fitted_margin(), loc, scale, weight)

    def log_score(self, samples: Samples, y: Any, x: Any = None) -> Tensor:
        check_same_rows(y, x)
        response = self.response.encode(y).to(self.recalibration)
        normal_scores(self._fitted_margin(), response, self.response.name, y)  # Names a row that the margin rules out.
        return self.predict(samples, x).log_prob(response)

    def copula(self, samples: Samples, x: Any = None) -> RegressionCopula:
        """The copula of the responses at the rows of ``x``, at the parameters' posterior medians."""
        middle = {name: values.flatten(0, 1).median(0).values for name, values in samples.items()}
        features, scale = self._features(self.encode_covariates(x)), prior_scale(middle)
        return RegressionCopula(features, scale, row_scaling(features, scale, middle.get("alpha"))[1].exp())

    def axes(self) -> dict[str, dict[str, list[Any]]]:
        named = self.basis_name == "linear" and self.covariates is not None
        member: dict[str, list[Any]] = {"member": list(range(self.members))} if self.members > 1 else {}
        both = member | {
            "feature": self.covariates.feature_names if self.covariates and named else [*range(self.width)]
        }
        return {"beta": both, "local_scale": both, "alpha": both, "global_scale": member, "alpha_scale": member}

    def choices(self) -> dict[str, Any]:
        names = {"basis": self.basis_name, "margin": margin_name(self.margin_choice), "prior": self.prior}
        return names | {"heteroscedastic": self.heteroscedastic, "members": self.members}

    # Saving

    def arguments(self) -> dict[str, Any]:
        basis = self._given_basis() if self.basis_name == "module" else self.basis_name
        others = {"standardize": self.standardize, "hidden": list(self.hidden), "holdout": self.holdout}
        return self.choices() | others | {"basis": basis, "margin": self.margin_choice}

    def export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        description, _ = super().export()
        fitted = margin_state(self._fitted_margin()) if isinstance(self.margin_choice, str) else None
        margin, tensors = fitted or (None, {})
        description |= {"width": self.width, "learnt": self.learnt, "margin": margin}
        return description, tensors | {"recalibration": self.recalibration}

    def restore(self, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        super().restore(description, tensors)
        self.learnt = description["learnt"]
        if self.basis_name == "module" and not self.learnt:
            self.basis.requires_grad_(False)
        self._build(tensors["recalibration"])
        if description["margin"] is None:
            self.margin = fit_margin(self.margin_choice, self.recalibration)
        else:
            self.margin = margin_from_state(description["margin"], tensors)
        self.width = description["width"]
