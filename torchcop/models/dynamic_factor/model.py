"""Dynamic stochastic factor copulas."""

import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import pandas as pd
import pyro
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchcop.data import DataError
from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples
from torchcop.models._table.groups import Labels, numbered, plain_labels
from torchcop.models._volatility import MarginChoices, PanelMargins
from torchcop.models.base import Batch, Data, TrainingPlan
from torchcop.models.dynamic_factor import _dependence, _results, _variational
from torchcop.models.dynamic_factor._dynamics import DYNAMICS
from torchcop.models.dynamic_factor._filter_results import FilterResults
from torchcop.models.dynamic_factor._guide import FactorGuide
from torchcop.models.dynamic_factor._layout import BlockLayout, FactorLayout
from torchcop.models.dynamic_factor._mixing import LAWS
from torchcop.models.dynamic_factor._priors import FreeSite
from torchcop.models.dynamic_factor._structure import Cells, Structure

_CELLS_IN_A_STEP, _TABLE_CELLS = 2**15, 1000
# Adam's constant for the paths' parabolas, in their units. It is large, so that a small natural gradient is followed
# in proportion, at this rate over this constant, and only a wild one is damped.
_SITE_CONSTANT, _SITE_RATE = 2.0, 6.0


class DynamicFactor(FilterResults):
    r"""A panel of series whose copula is a factor model with stochastic loadings (Creal and Tsay 2015).

    Each margin is fitted first. The probability transforms then have the copula of

    .. math:: x_{it} = \gamma_i \zeta_{t,g(i)} + \sqrt{\zeta_{t,g(i)}} \,
        \frac{\lambda_{it}' z_{1t} + (\beta_i \odot X_{it})' z_{2t} + \epsilon_{it}}
        {\sqrt{1 + \|\lambda_{it}\|^2 + \|\beta_i \odot X_{it}\|^2}},

    with standard normal :math:`z` and :math:`\epsilon`. The top rows of :math:`\lambda_t` are lower triangular, and the
    states on their diagonal are the loadings' logarithms. Time and memory are linear in the number of series.

    ``x`` holds :math:`X`: ``(rows, covariates)`` if the series share it, or ``(rows, series, covariates)``.

    Args:
        copula: ``"gaussian"``, ``"student_t"``, ``"skew_t"`` or ``"generalized_hyperbolic"``. ``"grouped_t"`` is
            ``"student_t"`` with ``groups``.
        factors: The number of latent factors.
        groups: A label for each series: a list, or a dictionary by column. Each group has a mixing variable
            :math:`\zeta` and a ``df`` of its own.
        margins: ``"sv"``, ``"gaussian_sv"``, ``"garch"``, ``"garch_t"``, ``"rank"`` or ``"uniform"``; one of those for
            each series; or the ``fitted_margins`` of another model of the same rows.
        dynamics: Of the loadings: ``"ar1"`` or ``"constant"``.
        mixing: Whether the groups' mixing variables are ``"independent"`` or ``"comonotone"``.
        equicorrelation: Whether all pairs of series share one correlation, or one for each pair of ``blocks``.
        blocks: A label for each series. It implies ``equicorrelation``.
        sampler: For MCMC: ``"hamiltonian"``, or the paper's ``"particle_gibbs"``.
        particles: Of particle Gibbs.
        standardize: Whether a table of covariates is centred and scaled. Centring changes the model.
    """

    def __init__(
        self,
        copula: str = "student_t",
        factors: int = 1,
        groups: Labels | None = None,
        margins: MarginChoices | PanelMargins = "sv",
        *,
        dynamics: str = "ar1",
        mixing: str = "independent",
        equicorrelation: bool = False,
        blocks: Labels | None = None,
        sampler: str = "hamiltonian",
        particles: int = 100,
        standardize: bool = False,
    ) -> None:
        super().__init__(margins, standardize)
        _one_of("copula", copula, list(LAWS))
        _one_of("dynamics", dynamics, list(DYNAMICS))
        _one_of("mixing", mixing, ["independent", "comonotone"])
        _one_of("sampler", sampler, ["hamiltonian", "particle_gibbs"])
        for name, value, least in (("factors", factors, 1), ("particles", particles, 2)):
            if not isinstance(value, numbers.Integral) or value < least:
                raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        if groups is None and (copula == "grouped_t" or mixing == "comonotone"):
            asked = "copula='grouped_t'" if copula == "grouped_t" else "mixing='comonotone'"
            raise ValueError(f"{asked} needs groups=, with a label for each column.")
        self.equicorrelation = bool(equicorrelation) or blocks is not None
        if self.equicorrelation and factors != 1:
            raise ValueError("An equicorrelation model has one factor for each block. Leave factors out.")
        self.family, self.factors, self.dynamics, self.mixing = copula, int(factors), dynamics, mixing
        self.groups, self.blocks = plain_labels(groups, "groups"), plain_labels(blocks, "blocks")
        self.sampler, self.particles = sampler, int(particles)

    def _structure(self, covariates: int) -> Structure:
        series, layout = len(self.names), FactorLayout(len(self.names), self.factors)
        if self.factors >= series:
            raise DataError(f"y has {series} series, too few for {self.factors} factors. Lower factors.")
        if self.equicorrelation:
            layout = BlockLayout(numbered(self.blocks, self.names, "blocks")[0])
        groups = None if self.groups is None else numbered(self.groups, self.names, "groups")[0]
        law = LAWS[self.family](series, groups, self.mixing == "comonotone")
        return Structure(layout, DYNAMICS[self.dynamics](), law, covariates)

    # The Pyro model

    def joint(self, batch: Batch) -> None:
        """The sites hold the parameters mapped to the real line, and the states' ``"paths"``."""
        if len(batch["scores"]) != self.rows:
            raise ValueError(f"{type(self).__name__} needs its whole panel in each step. Leave batch_size out.")
        structure, cells, free = self.structure, Cells.of(batch), {}
        for name, prior in structure.priors.items():
            start = prior.unconstrain(self.start[name].to(cells.scores))
            hints: Any = {"init_value": start, "init_scale": 0.05, "step_unit": 0.3}
            free[name] = pyro.sample(name, FreeSite(prior, start), infer=hints)
        p = structure.constrain(free)
        states = p["loading_mean"].unsqueeze(-1)
        if structure.dynamics.moves:
            paths = structure.dynamics.paths(p, self.rows)
            hints = {"init_value": paths.mean.detach(), "init_scale": 0.05}
            states = pyro.sample("paths", paths, infer=hints).unflatten(-2, structure.layout.shape)
        pyro.factor("copula_density", structure.log_density(p, states, cells).sum(-1))

    def report(self, draws: Samples) -> Samples:
        return self._oriented(self.structure.constrain(draws))

    def shown(self) -> dict[str, Tensor]:
        free = self.structure.layout.free()
        return {} if free.all() else dict.fromkeys(self.structure.dynamics.priors, free)

    def _oriented(self, p: Samples) -> Samples:
        """The density is even in each covariate's coefficients, so they are turned to the side of the start."""
        if "coefficients" not in p:
            return p
        along = (p["coefficients"] * self.start["coefficients"].to(p["coefficients"])).sum(-2, keepdim=True)
        return p | {"coefficients": torch.where(along < 0, -p["coefficients"], p["coefficients"])}

    # Inference

    def default_guide(self) -> Callable[..., Any]:
        return FactorGuide(self)

    def training_plan(self) -> TrainingPlan:
        if not self.rows:
            return TrainingPlan(steps=400, learning_rate=0.1)
        # Factors can turn into each other, and skewness trades off with the tails. Both make slow directions.
        slow = self.factors > 1 or self.structure.covariates or "skewness" in self.structure.priors
        # The table of a skewed margin costs as much as a long series.
        cells = len(self.names) * (self.rows + _TABLE_CELLS * ("skewness" in self.structure.priors))
        particles = min(max(_CELLS_IN_A_STEP // cells, 1), 8)
        return TrainingPlan(steps=400 if slow else 200, learning_rate=0.1, particles=particles)

    def optimizer(self, guide: nn.Module, learning_rate: float) -> torch.optim.Optimizer:
        if not isinstance(guide, FactorGuide) or not self.structure.dynamics.moves:
            return super().optimizer(guide, learning_rate)
        sites = guide.sites.points
        # The loss is the bound for each row.
        natural = {"lr": _SITE_RATE * learning_rate, "betas": (0.0, 0.99), "eps": _SITE_CONSTANT / self.rows}
        groups: list[dict[str, Any]] = [
            {"params": [each for each in guide.parameters() if each is not sites]},
            {"params": [sites], **natural},
        ]
        return torch.optim.Adam(groups, learning_rate, betas=(0.8, 0.95), eps=1e-12)

    def sample_variational(self, approximation: Approximation, count: int) -> Samples:
        samples, self.paths = _variational.draw(self, approximation, count)
        return samples

    def check(self, approximation: Approximation, data: Data) -> dict[str, Any]:
        return _variational.check(self, approximation, data.training)

    def sample_posterior(self, batch: Batch, plan: ChainPlan, start: Samples | None = None) -> Chains:
        from torchcop.models.dynamic_factor import samplers

        chains, self.paths = samplers.sample(self, batch, plan, start)
        return Chains(self._oriented(chains.samples), chains.divergences)

    # Results

    def states(self, samples: Samples) -> Any:
        return _results.states(self, samples, super().states(samples))

    def dependence(  # type: ignore[override]
        self,
        samples: Samples,
        level: float,
        *,
        pairs: Sequence[tuple[Hashable, Hashable]] | None = None,
        groups: Labels | None = None,
        measures: str | Sequence[str] = _dependence.MEASURES,
        at: Any = None,
        matrix: bool = False,
    ) -> pd.DataFrame:
        """Through time, with the index ``(measure, first, second, time)``.

        Args:
            samples: The posterior's.
            level: Of the intervals.
            pairs: Pairs of series. By default, the means over all pairs, and over those within and between groups.
            groups: Labels for those means, in place of the model's groups or blocks.
            measures: ``"correlation"``, which is that of the normal part, ``"kendall_tau"``, or both.
            at: The label of one row, or a list or a slice of them.
            matrix: Give the posterior mean of the whole correlation matrix instead, by default on the last day.
        """
        if matrix:
            if pairs is not None or groups is not None:
                raise ValueError("matrix=True gives every pair. Leave pairs and groups out.")
            return _dependence.matrix(self, samples, at)
        return _dependence.table(self, samples, level, pairs, groups, measures, at)

    def copula(self, samples: Samples, x: Any = None) -> Distribution:
        """That of the last day, at the posterior medians. ``x`` is one row of covariates, by default the last."""
        return _results.last_copula(self, samples, x)

    def margins(self, samples: Samples, x: Any = None) -> dict[Hashable, Distribution]:
        raise NotImplementedError(
            "A panel's margins change from day to day. See posterior.model.fitted_margins.estimates() for their "
            "parameters, posterior.states['volatility'] for their scale, and posterior.predict() for the next day."
        )

    def simulate(self, samples: Samples, n: int, x: Any = None) -> pd.DataFrame:
        """A new panel, with new paths, under one random draw of the parameters."""
        return _results.simulate(self, samples, n, x)

    def impute(  # type: ignore[override]
        self, samples: Samples, y: Any = None, x: Any = None, *, draws: int | None = None, quantile: float | None = None
    ) -> pd.DataFrame:
        """A gap is drawn given its series' past and the other series on its day. A ``y`` continues the fitted rows."""
        if y is None:
            return _results.impute(self, samples, 0, draws, quantile)
        return _results.impute(self.extend(samples, y, x), samples, self.rows, draws, quantile)

    def axes(self) -> dict[str, dict[str, list[Any]]]:
        series, count = {"series": list(self.names)}, self.structure.layout.shape[1]
        states = series | {"factor": list(range(count))}
        if self.equicorrelation:
            states = dict.fromkeys(("block", "other_block"), numbered(self.blocks, self.names, "blocks")[1])
        groups = {} if self.groups is None else {"group": numbered(self.groups, self.names, "groups")[1]}
        axes = {
            "df": groups,
            "tempering": groups,
            "skewness": series,
            "coefficients": series | {"covariate": self.features},
        }
        return {name: axes.get(name, states) for name in self.structure.priors}

    def choices(self) -> dict[str, Any]:
        kinds = self.fitted_margins.kinds
        margins = kinds[0] if len(set(kinds)) == 1 else dict(zip(map(str, self.names), kinds, strict=True))
        return {"copula": self.family, "dynamics": self.dynamics, "margins": margins}

    def arguments(self) -> dict[str, Any]:
        margins = self.margin_choices.kinds if isinstance(self.margin_choices, PanelMargins) else self.margin_choices
        plain = (
            "factors",
            "groups",
            "dynamics",
            "mixing",
            "equicorrelation",
            "blocks",
            "sampler",
            "particles",
            "standardize",
        )
        return {"copula": self.family, "margins": margins} | {name: getattr(self, name) for name in plain}


def _one_of(name: str, value: Any, options: list[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
