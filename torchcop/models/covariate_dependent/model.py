"""The model itself."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples, check_importance_weights
from torchcop.models.base import Batch, Data, TrainingPlan
from torchcop.models.covariate_dependent import _sampler
from torchcop.models.covariate_dependent._guide import QuietGuide
from torchcop.models.covariate_dependent._laplace import estimate, laplace
from torchcop.models.covariate_dependent._options import Options
from torchcop.models.covariate_dependent._results import Results
from torchcop.models.covariate_dependent._selection import Surrogate

_HELD_OUT = 0.2
_NETWORK_RATE, _WEIGHT_DECAY = 0.2, 0.05
_CHECKED_DRAWS, _CELLS_AT_ONCE = 1000, 2**16


class CovariateDependent(Results):
    """A copula and margins whose features are linked functions of covariates (Li and Kang 2018).

    The keywords ``covariates``, ``basis``, ``beliefs``, ``slope_scale`` and ``slope_precision`` take one value for all
    the features, or a dictionary. Its keys, from the most specific, are a feature (``"tau"``, ``"nasdaq.scale"``), a
    kind of feature (``"margins.df"``, ``"scale"``, ``"loading"``), a series, ``"margins"`` and ``"copula"``.

    Args:
        copula: For two series, ``"joe_clayton"``, ``"clayton"``, ``"gumbel"``, ``"student_t"`` or ``"gaussian"``. For
            any number, ``"factor_student_t"`` or ``"factor_gaussian"``, whose features are the loadings.
        margins: ``"split_t"``, ``"garch"``, ``"garch_t"``, ``"sv"``, ``"gaussian_sv"``, ``"rank"`` or ``"uniform"``; or
            a list, or a dictionary by column, of those.
        select: Whether each covariate of each feature has an indicator that can leave it out.
        features: For Joe-Clayton, any two of ``"lower"``, ``"upper"`` and ``"tau"``; by default the first two. For
            Clayton and Gumbel, ``"tau"`` or their one tail.
        covariates: The columns of ``x`` that a feature reads: by default all, and for ``[]`` none.
        basis: ``"linear"``, ``"spline"``, ``"mlp"``, or a module that maps those columns to any number of outputs.
        rotation: 0, 90, 180 or 270 degrees, as in ``RotatedCopula``. At 90 and 270 the dependence is negative.
        factors: The number of factors of a factor copula.
        two_stage: Whether the margins learn nothing from the copula. Stochastic volatility is always fitted so.
        beliefs: The prior mean and variance of a feature where the covariates are at their means, in the data's units.
        slope_scale: :math:`c`, where the slopes have the prior :math:`N(0, c^2 P^{-1})`.
        slope_precision: :math:`P`: by default the identity, a matrix, or ``"covariates"`` for :math:`X'X / n`.
        inclusion: Each indicator's prior probability. Or a prior on a probability that a feature's indicators share:
            ``"uniform"``, or a beta's two shapes.
        sampler: For MCMC, ``"hamiltonian"`` or the paper's ``"newton"``.
        standardize: Whether covariates are centred and scaled, which the coefficients then refer to.
    """

    def __init__(
        self,
        copula: str = "joe_clayton",
        margins: str | Sequence[str] | Mapping[Any, str] = "split_t",
        select: bool = True,
        *,
        features: str | Sequence[str] | None = None,
        covariates: Sequence[Any] | Mapping[Any, Sequence[Any] | None] | None = None,
        basis: str | nn.Module | Mapping[Any, str | nn.Module] = "linear",
        rotation: int = 0,
        factors: int = 1,
        two_stage: bool = False,
        beliefs: Mapping[Any, tuple[float, float]] | None = None,
        slope_scale: float | Mapping[Any, float] = 1.0,
        slope_precision: Any = None,
        inclusion: float | str | tuple[float, float] = 0.5,
        sampler: str = "hamiltonian",
        standardize: bool = True,
    ) -> None:
        super().__init__(
            Options(
                *(copula, margins, bool(select), features, covariates, basis, rotation, factors, bool(two_stage)),
                *(beliefs, slope_scale, slope_precision, inclusion, sampler, bool(standardize)),
            )
        )
        self._counted_rows = 0

    def prepare(self, y: Any, x: Any = None, *, split: bool = True) -> Data:
        self.learn_schemas(y, x)
        batch, self._counted_rows = self.observed(), self.rows
        if not (split and self.has_weights):
            self.start = laplace(self.target(batch))
            return Data(batch)
        held = torch.randperm(self.rows, device=self.values.device) < _HELD_OUT * self.rows
        self._counted_rows -= int(held.sum())
        rest = batch if self.fitted_margins.free_blocks() else {name: each[~held] for name, each in batch.items()}
        self.start = laplace(self.target(rest))
        if rest is batch:
            # A joint GARCH margin needs its whole series, so both sets hold every row and each counts its own.
            return Data(batch | {"counted": ~held}, batch | {"counted": held})
        return Data(rest, {name: each[held] for name, each in batch.items()})

    def joint(self, batch: Batch) -> None:
        """With every covariate in. The site is whitened by the Laplace approximation, so it is nearly N(0, I)."""
        target = self.target(batch, live=True)
        zeros = batch["y"].new_zeros(target.size)
        hints: Any = {"init_value": zeros, "init_scale": 0.3 if self.has_weights else 0.9}
        white = pyro.sample("white", dist.Normal(zeros, 1.0, validate_args=False).to_event(1).mask(False), infer=hints)
        flat = self.start.push(white)
        gaps = (
            (block, piece - block.mean) for block, piece in zip(target.blocks, target.split(flat).values(), strict=True)
        )
        pyro.factor("prior", -torch.stack([((gap @ block.precision) * gap).sum(-1) for block, gap in gaps]).sum(0) / 2)
        rows = target.log_likelihood(target.predictors(flat))
        if "counted" in batch:
            pyro.factor("likelihood", (rows * batch["counted"]).sum(-1))
        elif "weight" in batch:
            pyro.factor("likelihood", rows.sum(-1))
        else:
            pyro.factor("likelihood", rows.sum(-1) * ((self._counted_rows or self.rows) / target.rows))

    def report(self, draws: Samples) -> Samples:
        samples, margins = self.layout.report(self._coefficients(draws)), self.fitted_margins
        if margins.panel is not None and (free := margins.free(samples)) is not None:
            samples |= margins.panel.to(free.device).report(free)
        return samples | ({"inclusion": draws["inclusion"].double()} if "inclusion" in draws else {})

    def shown(self) -> dict[str, Tensor]:
        """A GARCH margin's free numbers are shown as its parameters."""
        margins = self.fitted_margins
        blocks = margins.free_blocks().items()
        return {
            margins.free_name(at): torch.zeros_like(free, dtype=torch.bool, device="cpu") for at, (free, *_) in blocks
        }

    def axes(self) -> dict[str, dict[str, list[Any]]]:
        return self.layout.axes()

    def choices(self) -> dict[str, Any]:
        margins = dict(zip(map(str, self.names), self.fitted_margins.kinds, strict=True))
        rotation = {"rotation": self.options.rotation} if self.options.rotation else {}
        return {"copula": self.layout.family.name, **rotation, "margins": margins}

    # Variational inference

    @property
    def needs_mcmc(self) -> bool:
        return bool(self.layout.indicators)

    def default_guide(self) -> Callable[..., Any]:
        return QuietGuide(self)

    def training_plan(self) -> TrainingPlan:
        whole = None if self.is_series else self.rows
        if self.has_weights:
            return TrainingPlan(600, 0.05, whole and min(whole, 2048 if self.x.dim() == 2 else 128), particles=1)
        particles = min(max(2**13 // (self.rows * len(self.names)), 2), 8)
        return TrainingPlan(60 if self._refines else 250, 0.04, whole, particles)

    def optimizer(self, guide: nn.Module, learning_rate: float) -> torch.optim.Optimizer:
        weights = [each for each in self.parameters() if each.requires_grad]
        own = [each for each in guide.parameters() if all(each is not weight for weight in weights)]
        networks: dict[str, Any] = {
            "params": weights,
            "lr": _NETWORK_RATE * learning_rate,
            "weight_decay": _WEIGHT_DECAY,
        }
        return torch.optim.AdamW([{"params": own}, networks], learning_rate, (0.9, 0.99), 1e-12, weight_decay=0.0)

    def validate(self, samples: Samples, batch: Batch) -> float:
        flat = self.start.push(samples["white"]) if "white" in samples else self.layout.flat(samples)
        target, draws = self.target(batch), flat.flatten(0, 1)
        draws = draws[:: math.ceil(len(draws) / 32)]
        scores = target.log_likelihood(target.predictors(draws)).logsumexp(0) - math.log(len(draws))
        return float((scores + batch["known"].sum(-1))[batch.get("counted", ...)].mean())

    def refine(self, approximation: Approximation, data: Data) -> Approximation:
        """Add the indicators, tie the second stage to the first, or bring in the rows that a network held out."""
        if not self._refines:
            return approximation
        draws, target = self._coefficients(approximation.sample(256)), self.target(self._all_rows(data.training))
        if self.has_weights:
            self.start = laplace(target, draws.mean(0))
            draws = self.start.push(torch.randn_like(draws))
        return Surrogate(target, draws)

    def check(self, approximation: Approximation, data: Data) -> dict[str, Any]:
        at_once = max(_CELLS_AT_ONCE // self.values.numel(), 1)
        # Draws of indicators are not free, as Gaussian ones are.
        count = min(max(2**22 // self.values.numel(), _CHECKED_DRAWS), (2 if self.needs_mcmc else 4) * _CHECKED_DRAWS)
        draws, log_ratios = approximation.weighted_sample(data.training, count, at_once)
        return check_importance_weights({"coefficients": self._coefficients(draws)}, log_ratios)

    # Streams

    @property
    def stream_obstacle(self) -> str | None:
        if self.is_series:
            return "a volatility margin follows its rows in order"
        if self.options.two_stage or self.has_weights:
            return "two stages and networks end with a fit to all the rows at once"
        return None

    def stand_for(self, batch: Batch, rows: int, draws: Samples | None = None) -> None:
        self._counted_rows = rows
        self.start = laplace(self.target(batch), self.start.mode.to(batch["y"].device))

    def row_log_likelihoods(self, draws: Samples, batch: Batch) -> Tensor:
        target = self.target({name: each for name, each in batch.items() if name != "weight"})
        return target.log_likelihood(target.predictors(self._coefficients(draws)))

    # Exact inference

    def sample_posterior(self, batch: Batch, plan: ChainPlan, start: Samples | None = None) -> Chains:
        target = self.target(self._all_rows(batch))
        first = None if start is None else self._coefficients(start).unsqueeze(1)
        return self._chains(*_sampler.sample([target], [self.start.mode], plan, self.options.sampler, first)[0])

    @classmethod
    def sample_folds(cls, models: Sequence[Any], batches: Sequence[Batch], plan: ChainPlan) -> list[Chains]:
        targets = [model.target(model._all_rows(batch)) for model, batch in zip(models, batches, strict=True)]
        runs = _sampler.sample(targets, [model.start.mode for model in models], plan, models[0].options.sampler)
        return [model._chains(*run) for model, run in zip(models, runs, strict=True)]

    def maximize_likelihood(self, batch: Batch) -> tuple[Samples, dict[str, Any]]:
        """With every covariate in, whatever ``select`` is."""
        batch = self._all_rows(batch)
        samples, diagnostics, self.sampling_draws = estimate(
            self.target(batch),
            self.start.mode.to(batch["y"].device),
            lambda flat: self.report({"coefficients": flat}),
            float(batch["known"].sum()),
        )
        return samples, diagnostics

    @property
    def _refines(self) -> bool:
        staged = self.options.two_stage and "split_t" in self.fitted_margins.kinds
        return self.needs_mcmc or self.has_weights or staged

    def _all_rows(self, batch: Batch) -> Batch:
        """Once a network is frozen, the rows that were held out for it count too."""
        return self.observed(batch["y"].device) if self.has_weights else batch

    def _coefficients(self, draws: Samples) -> Tensor:
        return draws["coefficients"] if "coefficients" in draws else self.start.push(draws["white"])

    def _chains(self, coefficients: Tensor, inclusion: Tensor, divergences: int) -> Chains:
        draws = {"coefficients": coefficients} | ({"inclusion": inclusion} if self.needs_mcmc else {})
        return Chains(self.report(draws), divergences)
