"""A variational family for latent paths: Gaussian, with a banded precision that follows the parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide import init_to_median
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.nn import PyroModule, PyroModuleList
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn
from torch.distributions import constraints

from torchcop.inference.factor_covariance import FactorCovariance
from torchcop.inference.traces import holds_paths, sample_sites
from torchcop.special.banded import TridiagonalFactor, linear_recursion

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class AutoregressivePaths(dist.TorchDistribution):
    r"""Independent paths :math:`x_t = m + \rho (x_{t-1} - m) + \sigma e_t`, as one event ``(paths, time)``.

    Args:
        level: :math:`m`, of shape ``(..., paths)``.
        persistence: :math:`\rho`, which broadcasts with it.
        innovation_variance: :math:`\sigma^2`, likewise.
        length: The number of times.
        inflation: The first point's variance over :math:`\sigma^2`. By default the paths are stationary.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.independent(constraints.real, 2)
    has_rsample = holds_paths = True

    def __init__(
        self,
        level: Tensor,
        persistence: Tensor,
        innovation_variance: Tensor,
        length: int,
        inflation: float | None = None,
    ) -> None:
        given = torch.broadcast_tensors(level, persistence, innovation_variance)
        self.level, self.persistence, self.innovation_variance = (each.unsqueeze(-1) for each in given)
        self.inflation = inflation
        super().__init__(given[0].shape[:-1], torch.Size([given[0].shape[-1], length]), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> AutoregressivePaths:
        level = self.level[..., 0].expand(*batch_shape, -1)
        rest = self.persistence[..., 0], self.innovation_variance[..., 0], self.event_shape[1], self.inflation
        return type(self)(level, *rest)

    @property
    def _first(self) -> Tensor:
        """The precision of the first point over that of an innovation."""
        if self.inflation is None:
            return 1 - self.persistence.square()
        return torch.full_like(self.persistence, 1 / self.inflation)

    @property
    def mean(self) -> Tensor:
        return self.level.expand(self.shape())

    @property
    def variance(self) -> Tensor:
        if self.inflation is None:
            return (self.innovation_variance / self._first).expand(self.shape())
        added = torch.cat([1 / self._first, torch.ones_like(self.mean[..., 1:])], -1)
        return self.innovation_variance * linear_recursion(self.persistence.square(), added)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        noise = self.level.new_empty(self.shape(torch.Size(sample_shape))).normal_() * self.innovation_variance.sqrt()
        first = noise[..., :1] * self._first.rsqrt()
        return self.level + linear_recursion(self.persistence, torch.cat([first, noise[..., 1:]], -1))

    def log_prob(self, value: Tensor) -> Tensor:
        twice = self.log_det() - self.squares(value - self.level)
        return twice.sum(-1) / 2 - self.event_shape.numel() * LOG_ROOT_TWO_PI

    def log_det(self) -> Tensor:
        """Of each path's precision, of shape ``(..., paths)``."""
        return (self._first.log() - self.event_shape[1] * self.innovation_variance.log())[..., 0]

    def squares(self, centred: Tensor) -> Tensor:
        """The quadratic form of each path's precision, of shape ``(..., paths)``."""
        shocks = torch.addcmul(centred[..., 1:], self.persistence, centred[..., :-1], value=-1)
        first = self._first * centred[..., :1].square()
        return ((first + shocks.square().sum(-1, keepdim=True)) / self.innovation_variance)[..., 0]

    def factor(self, added: Tensor) -> TridiagonalFactor:
        """Of the paths' precision with ``added`` on its diagonal: their precision given noisy sightings of them."""
        inner = self.level.new_ones(self.event_shape[1])
        inner[0] -= 1
        inner[-1] -= 1
        precision = self.innovation_variance.reciprocal()
        off = -self.persistence * precision
        diagonal = torch.addcmul(added + precision, self.persistence * off, inner, value=-1)
        if self.inflation is not None:
            diagonal[..., :1] += (self._first - 1 + self.persistence.square()) * precision
        return TridiagonalFactor(diagonal, off)


class Sightings(PyroModule):
    r"""A Gaussian stand-in for the likelihood of each point of some paths, to be multiplied with their prior.

    The product is :math:`q(x \mid \theta) \propto p(x \mid \theta) \prod_t N(c_t; x_t, 1 / d_t)`. Each path's
    :math:`\log d`, and the location and scale of its :math:`c`, are also linear in the parameters' ``offset``
    from their centre, and in the prior's level and log sd.

    Args:
        prior: The paths' prior at a first estimate, which sets the units.
        size: The length of ``offset``.
        seen: False where no data bear directly on a point. It broadcasts to ``(paths, time)``.
    """

    origin: Tensor
    unit: Tensor
    seen: Tensor

    def __init__(self, prior: AutoregressivePaths, size: int, seen: Tensor | None) -> None:
        super().__init__()
        origin, unit = (each.detach().reshape(-1, *prior.event_shape)[0, :, :1] for each in (prior.mean, prior.stddev))
        self.register_buffer("origin", origin.clone())
        self.register_buffer("unit", unit.clone())
        self.register_buffer("seen", origin.new_ones(()) if seen is None else seen.to(origin))
        self.points = nn.Parameter(origin.new_zeros(3, *prior.event_shape))
        self.trends = nn.Parameter(origin.new_zeros(len(origin), 3, size + 3))

    def place(self, prior: AutoregressivePaths, offset: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The paths that standard normal ``noise`` stands for, and the log determinant of the map to them.

        ``offset`` has the shape ``(..., paths or 1, size)``.
        """
        factor, _, pull = self._condition(prior, offset, self.points, self.trends)
        return prior.level + factor.solve(pull, noise), -factor.log_det().sum(-1) / 2

    def forward(self, prior: AutoregressivePaths, offset: Tensor) -> tuple[Tensor, Tensor]:
        """Paths and their log density, whose gradient leaves out the score of this module's own parameters.

        That term has mean zero, and is all the noise that is left at a perfect fit (Roeder et al. 2017).
        """
        factor, _, pull = self._condition(prior, offset, self.points, self.trends)
        centred = factor.solve(pull, prior.level.new_empty(prior.shape()).normal_())
        factor, weight, pull = self._condition(prior, offset, self.points.detach(), self.trends.detach())
        away = centred - factor.solve(pull)
        twice = factor.log_det() - prior.squares(away) - (weight * away).square().sum(-1)
        return prior.level + centred, twice.sum(-1) / 2 - prior.event_shape.numel() * LOG_ROOT_TWO_PI

    def _condition(
        self, prior: AutoregressivePaths, offset: Tensor, points: Tensor, trends: Tensor
    ) -> tuple[TridiagonalFactor, Tensor, Tensor]:
        """The factor of the precision, the root of :math:`d`, and the precision times the centred mean."""
        rise, widening = (prior.level - self.origin) / self.unit, (prior.variance[..., :1] / self.unit**2).log() / 2
        features = torch.cat([torch.ones_like(rise), rise, widening, offset.expand(*rise.shape[:-1], -1)], -1)
        moves = trends @ features.unsqueeze(-1)
        sharpen, stretch, shift = (moves / 4).unbind(-2)
        log_weight, centre, tilt = points
        weight = (log_weight / 2 + sharpen).exp() * (self.seen / self.unit)
        target = self.unit * torch.addcmul(shift - rise, stretch.exp(), centre)
        # A weak sighting must lie far away to have any pull, and the tilt takes it there in few steps.
        return prior.factor(weight.square()), weight, weight * torch.addcmul(tilt, weight, target)


class BandedPaths(PyroModule):
    """A guide for a Pyro model with latent paths, which are its sites of the distribution ``AutoregressivePaths``.

    The other sites get a ``FactorCovariance``. Given them, a path is Gaussian with its prior's tridiagonal precision
    plus a learnt diagonal. So the paths stretch and stiffen with the parameters, as they do in the posterior, and the
    parameters keep the spread that a guide with independent paths would lose. A step costs O(T) for each path.

    A site of paths may say in its ``infer`` dictionary which site holds its parameters on the real line (``"given"``,
    of event shape ``(size,)`` or ``(paths, size)``), and which points the data bear on (``"seen"``). The model is run
    as far as its last site of paths, so put those before the likelihood.

    Args:
        model: A Pyro model, or a model of ``tc.models``.
        factors: Those of the ``FactorCovariance``.
    """

    def __init__(self, model: Callable[..., Any], factors: int = 5) -> None:
        super().__init__(name=type(self).__name__)
        # In a tuple, so that the model's parameters are not taken for the guide's.
        self._model = (model,)
        self.global_guide = FactorCovariance(_WithoutPaths(model), factors)
        self.sightings: Any = PyroModuleList([])
        self._names: list[str] = []

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every latent variable. Takes the model's arguments."""
        if not self._names:
            self._setup(*args, **kwargs)
        drawn = self.global_guide(*args, **kwargs)
        with suppress(_FinishedError), _DrawPaths(self, drawn):
            self._model[0](*args, **kwargs)
        return drawn

    def draw_globals(self, *args: Any, **kwargs: Any) -> None:
        """Run only the global guide, which takes no time for the paths."""
        self.global_guide(*args, **kwargs)

    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The global guide's medians."""
        return self.global_guide.median(*args, **kwargs)

    def _draw(self, site: Any, drawn: dict[str, Tensor]) -> dist.Delta:
        prior, given = site["fn"], site["infer"].get("given")
        offset = prior.level.new_zeros(1, 0)
        if given is not None:
            centre = self.median()[given]
            offset = drawn[given] - centre if centre.dim() > 1 else (drawn[given] - centre).unsqueeze(-2)
        paths, log_density = self.sightings[self._names.index(site["name"])](prior, offset)
        drawn[site["name"]] = paths
        return dist.Delta(paths, log_density, event_dim=2)

    def _setup(self, *args: Any, **kwargs: Any) -> None:
        def start(site: Any) -> Tensor:
            if holds_paths(site):
                return site["fn"].mean
            return site["infer"]["init_value"] if "init_value" in site["infer"] else init_to_median(site)

        with torch.no_grad(), poutine.block():
            sites = sample_sites(poutine.trace(InitMessenger(start)(self._model[0])).get_trace(*args, **kwargs))
        self._names = [name for name, site in sites.items() if holds_paths(site)]
        if not self._names:
            raise ValueError("The model has no latent paths for BandedPaths to approximate. Use FactorCovariance.")
        for site in (sites[name] for name in self._names):
            size = sites[site["infer"]["given"]]["value"].shape[-1] if "given" in site["infer"] else 0
            self.sightings.append(Sightings(site["fn"], size, site["infer"].get("seen")))


class _FinishedError(Exception):
    """The last site of paths has been drawn."""


class _DrawPaths(Messenger):
    """Makes a run of the model into the rest of its guide."""

    def __init__(self, guide: BandedPaths, drawn: dict[str, Tensor]) -> None:
        super().__init__()
        self.guide, self.drawn = guide, drawn

    def _pyro_sample(self, msg: Any) -> None:
        # Only at the next site, so that the handlers outside this one have recorded the last.
        if self.guide._names[-1] in self.drawn:
            raise _FinishedError
        if holds_paths(msg):
            msg["fn"] = self.guide._draw(msg, self.drawn)
        elif msg["is_observed"]:
            msg["stop"] = True
        elif msg["name"] in self.drawn:
            msg["value"], msg["done"], msg["stop"] = self.drawn[msg["name"]], True, True


class _WithoutPaths:
    """A model whose paths count as observed, so that a guide built on it passes over them."""

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model = model

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with _ObservePaths():
            return self.model(*args, **kwargs)


class _ObservePaths(Messenger):
    def _pyro_sample(self, msg: Any) -> None:
        if holds_paths(msg):
            msg["value"], msg["is_observed"] = msg["fn"].mean, True
