"""The guide that joins a family for the parameters to one for the latent values."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuide, init_to_median
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.nn import PyroModule
from pyro.poutine.runtime import am_i_wrapped, get_plates
from torch import Tensor, nn

from torchcop.copulas.markov_vine import LatentSeries
from torchcop.inference.factor_covariance import FactorCovariance
from torchcop.inference.traces import global_sites, holds_shares, sample_sites
from torchcop.inference.vbda._handlers import Freeze, GlobalPart, Substitute
from torchcop.inference.vbda.choice import choose_family
from torchcop.inference.vbda.conditional import ConditionalShares, Kernel, RowWalk
from torchcop.inference.vbda.gaussian import GaussianShares
from torchcop.inference.vbda.grid import GridFilter
from torchcop.inference.vbda.score import PlainFactorCovariance, ScoreEstimator
from torchcop.inference.vbda.windows import WindowWalk

GAUSSIAN_FAMILIES = ("va1", "va2", "va3")
FAMILIES = (*GAUSSIAN_FAMILIES, "sequential", "grid", "auto")

_SCORE_DRAWS = 500


class VBDA(PyroModule):
    r"""Variational Bayes data augmentation (Loaiza-Maya and Smith 2019), for a model with ``tc.LatentUniforms`` sites.

    With no such site it is only its global guide. It sizes itself on first use.

    Args:
        model: A Pyro model, or a model of ``tc.models``.
        latent: The family for the latent values. The paper's are independent of the parameters, and biased under strong
            dependence: ``"va1"`` is uniform in each interval, ``"va2"`` has independent Gaussian shares, and ``"va3"``
            links each share to the next. ``"sequential"`` draws each value from the model's own conditional within its
            interval, and weights the draws. ``"grid"`` is all but exact, for one time series of order 1. No gradient
            flows through the values of those two to any later site that reads them. ``"auto"`` is ``"sequential"`` for
            a table; for a series, the grid if it applies, and ``"va2"`` if the intervals are too narrow to matter.
        factors: Of the factor-covariance Gaussian over the other sites.
        particles: Draws in a step. For ``"sequential"``, the weighted draws of each row (by default 4 to 8, by the size
            of the table) or window of time (4 or 16, by the width of the cells). For the score estimator, 500.
        global_guide: In place of that Gaussian, a guide or a function from a model to one.
        estimator: ``"pathwise"``, or ``"score"`` for the paper's algorithm 1. ``tc.fit`` then takes
            5,000 steps of ADADELTA. The model must accept a batch of draws on the left.
        persistent: Whether each row's draw competes again in the next step, which removes the bias of having few
            particles. Turn it off if the rows change between steps and the site is not scaled as a minibatch.
        memory: For ``"sequential"`` on a time series, how many earlier times each block of time is conditioned on.

    Attributes:
        families: After first use, the family of each site of latent uniforms.
    """

    global_guide: Any

    def __init__(
        self,
        model: Callable[..., Any],
        latent: str = "auto",
        *,
        factors: int = 5,
        particles: int | None = None,
        global_guide: Any = None,
        estimator: str = "pathwise",
        persistent: bool = True,
        memory: int | None = None,
    ) -> None:
        _check_options(latent, particles, global_guide, estimator, memory)
        super().__init__(name=type(self).__name__)
        # In a tuple, so that the model's parameters are not taken for the guide's.
        self._model = (model,)
        self.latent, self.particles, self.estimator, self.persistent = latent, particles, estimator, persistent
        self.memory = memory
        self._score = ScoreEstimator(particles or _SCORE_DRAWS) if estimator == "score" else None
        if global_guide is None:
            global_guide = partial(PlainFactorCovariance if self._score else FactorCovariance, factors=factors)
        if isinstance(global_guide, nn.Module):
            for part in global_guide.modules():
                if isinstance(part, AutoGuide) and not isinstance(part.model, GlobalPart):
                    part._model = (GlobalPart(part.model),)
        self.global_guide = global_guide if isinstance(global_guide, nn.Module) else global_guide(GlobalPart(model))
        self.shares: Any = PyroModule[nn.ModuleList]([])  # type: ignore[arg-type]
        self.families: dict[str, str] | None = None
        self._gaussian: list[str] = []
        self._kernels: dict[str, Kernel] = {}
        self._has_globals, self._nesting = True, 0

    @property
    def model(self) -> Callable[..., Any]:
        return self._model[0]

    @property
    def carried(self) -> list[Any]:
        """What one step hands to the next, beside the parameters."""
        return [self._kernels, self._score]

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every latent variable, and the shares of the latent uniforms. Takes the model's arguments."""
        if self.families is None:
            self._setup(*args, **kwargs)
        if self._score is None or not (torch.is_grad_enabled() and am_i_wrapped()):
            return self._draw(*args, **kwargs)
        model, global_guide = (partial(each, *args, **kwargs) for each in (self.model, self.global_guide))
        shares = dict(zip(self._gaussian, self.shares, strict=True))
        nesting = max([self._nesting, *(-frame.dim for frame in get_plates() if frame.dim is not None)])
        surrogate = self._score(model, global_guide, self.global_guide, shares, nesting)
        pyro.factor("_score_function", -surrogate, has_rsample=True)
        # The objective gets its value from this draw, and its gradient from the surrogate.
        with torch.no_grad(), Freeze():
            return self._draw(*args, **kwargs)

    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The global guide's medians."""
        return self.global_guide.median(*args, **kwargs)

    def draw_globals(self, *args: Any, **kwargs: Any) -> None:
        """Run only the global guide, which takes no time for the latent values."""
        if self._has_globals:
            self.global_guide(*args, **kwargs)

    def _draw(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        drawn = poutine.trace(self.draw_globals).get_trace(*args, **kwargs)
        nodes = {name: site for name, site in sample_sites(drawn).items() if not site["infer"].get("is_auxiliary")}
        if self.families:
            if taken := [name for name in self.families if name in nodes]:
                raise ValueError(f"global_guide draws the latent uniforms {taken[0]!r}. It must leave them to VBDA.")
            with Substitute(drawn, self._guide_to) as rest:
                self.model(*args, **kwargs)
            nodes |= rest.shares
        return {name: site["value"] for name, site in nodes.items()}

    def _guide_to(self, site: Any) -> Any:
        name, distribution = site["name"], site["fn"]
        assert self.families is not None
        if name not in self.families:
            raise ValueError(f"The model had no site {name!r} when this guide first ran. Make a new guide.")
        whole = not isinstance(site["scale"], Tensor) and site["scale"] == 1
        if name in self._kernels:
            persistent = self.persistent and whole and torch.is_grad_enabled()
            return ConditionalShares(distribution, self._kernels[name], persistent)
        if self.families[name] != "va1" and any(
            each.size != (each.full_size or each.size) for each in site["cond_indep_stack"]
        ):
            raise ValueError(
                "'va2' and 'va3' have parameters for each cell, so they cannot subsample. Use 'sequential'."
            )
        return self.shares[self._gaussian.index(name)](distribution)

    def _setup(self, *args: Any, **kwargs: Any) -> None:
        def start(site: dict[str, Any]) -> Tensor:
            if holds_shares(site):
                return site["fn"].rsample()
            return site["infer"]["init_value"] if "init_value" in site["infer"] else init_to_median(site)

        with torch.no_grad(), poutine.block():
            trace = poutine.trace(InitMessenger(start)(self.model)).get_trace(*args, **kwargs)
        sites = {name: site["fn"] for name, site in sample_sites(trace).items() if holds_shares(site)}
        self._has_globals = bool(global_sites(trace))
        self._nesting = max((len(site["fn"].batch_shape) for site in sample_sites(trace).values()), default=0)
        if self._score and not self._has_globals:
            raise ValueError("The score estimator needs a model with a parameter besides its latent uniforms.")
        # Options that only the sequential family has choose it.
        latent = "sequential" if self.latent == "auto" and (self.particles or self.memory) else self.latent
        families = {name: choose_family(site) if latent == "auto" else latent for name, site in sites.items()}
        self._kernels = {
            name: self._kernel(site, families[name])
            for name, site in sites.items()
            if families[name] not in GAUSSIAN_FAMILIES
        }
        self._gaussian = [name for name in sites if name not in self._kernels]
        self.shares.extend(GaussianShares(sites[name], families[name]) for name in self._gaussian)
        self.families = families

    def _kernel(self, site: Any, family: str) -> Kernel:
        if family == "grid":
            return GridFilter(site)
        if isinstance(site, LatentSeries):
            return WindowWalk(site, self.particles, self.memory)
        return RowWalk(self.particles)


def _check_options(latent: str, particles: int | None, global_guide: Any, estimator: str, memory: int | None) -> None:
    if latent not in FAMILIES:
        raise ValueError(f"latent must be one of {', '.join(map(repr, FAMILIES))}, not {latent!r}.")
    if estimator not in ("pathwise", "score"):
        raise ValueError(f"estimator must be 'pathwise' or 'score', not {estimator!r}.")
    least = 2 if estimator == "score" else 1
    if particles is not None and (not isinstance(particles, int) or particles < least):
        raise ValueError(f"particles must be a whole number, {least} or more, not {particles!r}.")
    if estimator == "score" and (latent not in GAUSSIAN_FAMILIES or global_guide is not None):
        raise ValueError("estimator='score' is the paper's: pass latent='va1', 'va2' or 'va3', and no global_guide.")
    if estimator == "pathwise" and latent not in ("sequential", "auto") and particles is not None:
        raise ValueError(f"{latent!r} takes no weighted particles. Give num_particles to the ELBO instead.")
    if memory is not None and (not isinstance(memory, int) or memory < 1 or latent not in ("sequential", "auto")):
        raise ValueError(f"memory is for latent='sequential', and must be a whole number, 1 or more, not {memory!r}.")
    if global_guide is not None and not callable(global_guide):
        raise TypeError(f"global_guide must be a guide, or a function from a model to one, not {global_guide!r}.")
