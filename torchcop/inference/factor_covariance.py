"""The factor-covariance Gaussian variational family."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.util import sum_rightmost
from pyro.infer.autoguide import AutoGuide, init_to_median
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.infer.autoguide.utils import helpful_support_errors
from torch import Tensor, nn
from torch.distributions import Transform, biject_to, constraints

from torchcop.inference.traces import common_plate, holds_shares, latent_sites


class FactorNormal(dist.TorchDistribution):
    r""":math:`N(\mu, D(I + FF')D)` for a diagonal :math:`D`, with no host round trip and no square matrix of that size.

    Args:
        loc: :math:`\mu`, of shape ``(..., n)``.
        log_scale: The logarithm of the diagonal of :math:`D`, of the same shape.
        loadings: :math:`F`, of shape ``(..., n, factors)``.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, loc: Tensor, log_scale: Tensor, loadings: Tensor, batch_shape: Sequence[int] = ()) -> None:
        self.loc, self.log_scale, self.loadings = loc, log_scale, loadings
        super().__init__(torch.Size(batch_shape or loc.shape[:-1]), loc.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "FactorNormal":
        # The parameters stay as they are, so that particles share one factorisation.
        return FactorNormal(self.loc, self.log_scale, self.loadings, batch_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        noise = self.loc.new_empty(*sample_shape, *self.batch_shape, sum(self.loadings.shape[-2:])).normal_()
        own, shared = noise.split(list(self.loadings.shape[-2:]), -1)
        return self.loc + self.log_scale.exp() * (own + torch.einsum("...nk,...k->...n", self.loadings, shared))

    def log_prob(self, value: Tensor) -> Tensor:
        white, loadings = (value - self.loc) * (-self.log_scale).exp(), self.loadings
        identity = torch.eye(loadings.shape[-1], dtype=value.dtype, device=value.device)
        root = torch.linalg.cholesky_ex(identity + loadings.mT @ loadings).L
        along = torch.einsum("...kn,...n->...k", torch.linalg.solve_triangular(root, loadings.mT, upper=False), white)
        half_log_det = self.log_scale.sum(-1) + root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        quadratic = white.square().sum(-1) - along.square().sum(-1)
        return -(quadratic + value.shape[-1] * math.log(2 * math.pi)) / 2 - half_log_det


class _Site(NamedTuple):
    name: str
    transform: Transform
    shape: torch.Size  # Of the unconstrained value.
    batch_dims: int
    event_dim: int
    plates: tuple[str, ...]


class FactorCovariance(AutoGuide):
    r"""A Gaussian with covariance :math:`BB' + D^2` over a Pyro model's continuous latent variables.

    :math:`B` is lower triangular with a few columns, and :math:`D` is diagonal (Loaiza-Maya and Smith 2019, section
    3.2.2). Constrained variables are mapped to the real line first. A step costs :math:`O(nK^2)` for :math:`n`
    variables and :math:`K` factors.

    If one plate holds every site of the model, as for the members of an ensemble, the posterior factorises along it,
    and each slice gets factors of its own.

    A site can say where to start through its ``infer`` dictionary: ``init_value``, and on the unconstrained scale
    ``init_scale`` and ``step_unit``, the distance that a unit change of the parameter ``loc`` moves it.

    Args:
        model: A Pyro model, or a model of ``tc.models``.
        factors: :math:`K`. Zero is the mean-field family; more than :math:`n` counts as :math:`n`.
        init_loc_fn: One of Pyro's initialisation strategies, for sites with no ``init_value``.
        init_scale: The starting standard deviation of sites with no ``init_scale``.
    """

    origin: Tensor
    unit: Tensor

    def __init__(
        self,
        model: Callable[..., Any],
        factors: int = 5,
        *,
        init_loc_fn: Callable[..., Any] = init_to_median,
        init_scale: float = 0.1,
    ) -> None:
        if not isinstance(factors, int) or factors < 0:
            raise ValueError(f"factors must be a whole number, 0 or more, not {factors!r}.")
        if not init_scale > 0:
            raise ValueError(f"init_scale must be positive, not {init_scale!r}.")
        super().__init__(model)
        self.factors, self.init_loc_fn, self.init_scale = factors, init_loc_fn, init_scale
        self._sites: list[_Site] = []
        self._block: Any = None

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every latent variable. Takes the model's arguments."""
        if not self._sites:
            self._setup_prototype(*args, **kwargs)
        plates = self._create_plates(*args, **kwargs)
        with ExitStack() as stack:
            if self._block is not None:
                stack.enter_context(plates[self._block.name])
            normal = self._normal()
            latent = pyro.sample(f"_{self._pyro_name}_latent", normal, infer={"is_auxiliary": True})
        latent, log_bend = self._bend(latent, normal)
        draws: dict[str, Tensor] = {}
        for site, free in self._unpack(latent):
            value = site.transform(free)
            log_jacobian = site.transform.log_abs_det_jacobian(free, value)
            log_density = -sum_rightmost(log_jacobian, log_jacobian.dim() - value.dim() + site.event_dim)
            log_density = log_density if draws else log_density - log_bend
            with ExitStack() as stack:
                for name in site.plates:
                    stack.enter_context(plates[name])
                draws[site.name] = pyro.sample(site.name, dist.Delta(value, log_density, site.event_dim))
        return draws

    @torch.no_grad()
    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Each latent variable at the centre of the Gaussian."""
        normal = self._normal()
        return {site.name: site.transform(free) for site, free in self._unpack(self._bend(normal.loc, normal)[0])}

    def get_posterior(self) -> dist.LowRankMultivariateNormal:
        """The Gaussian over the unconstrained variables, flattened and joined in the model's order."""
        normal = self._normal()
        scale = normal.log_scale.exp()
        # torch needs at least one factor.
        loadings = normal.loadings if self.factors else torch.zeros_like(scale).unsqueeze(-1)
        return dist.LowRankMultivariateNormal(normal.loc, scale.unsqueeze(-1) * loadings, scale.square())

    def __getstate__(self) -> dict[str, Any]:
        # Pyro's own method makes the guide that is being copied forget its model.
        return {**self.__dict__, "master": None, "plates": {}}

    def _normal(self) -> FactorNormal:
        # B is held relative to D, so that one learning rate suits posteriors of any width.
        return FactorNormal(self.origin + self.unit * self.loc, self.log_scale, self.loadings.tril())

    def _bend(self, latent: Tensor, normal: FactorNormal) -> tuple[Tensor, Tensor | float]:
        """A subclass's bijection of the Gaussian draw, and its log Jacobian, which the first site's density takes."""
        return latent, 0.0

    def _unpack(self, latent: Tensor) -> list[tuple[_Site, Tensor]]:
        blocks = 1 if self._block is None else self._block.size
        pieces = latent.split([site.shape.numel() // blocks for site in self._sites], -1)
        return [
            (site, piece.reshape(latent.shape[: max(latent.dim() - 1 - site.batch_dims, 0)] + site.shape))
            for site, piece in zip(self._sites, pieces, strict=True)
        ]

    def _start(self, site: dict[str, Any]) -> Tensor:
        if holds_shares(site):
            return site["fn"].intervals.lower.new_zeros(site["fn"].shape())
        return site["infer"]["init_value"] if "init_value" in site["infer"] else self.init_loc_fn(site)

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        model = pyro.poutine.block(InitMessenger(self._start)(self.model), self._prototype_hide_fn)
        with torch.no_grad(), pyro.poutine.block():
            whole = pyro.poutine.trace(InitMessenger(self._start)(self.model)).get_trace(*args, **kwargs)
            # An AutoGuideList tells each of its parts which sites are theirs through this filter.
            own = pyro.poutine.trace(pyro.poutine.replay(model, whole)).get_trace(*args, **kwargs)
        nodes = latent_sites(own)
        if not nodes:
            raise ValueError("The model has no latent variable for FactorCovariance to approximate.")
        self._block = common_plate(whole)
        lead = () if self._block is None else (self._block.size,) + (1,) * (-self._block.dim - 1)
        columns = []
        for node in nodes.values():
            free = self._add_site(node)
            scale = 1.0 if holds_shares(node) else self.init_scale
            hints = node["infer"].get("init_scale", scale), node["infer"].get("step_unit", 1.0)
            parts = [free, *(torch.as_tensor(hint).to(free).expand_as(free) for hint in hints)]
            columns.append(torch.stack(parts).reshape(3, *lead, -1))
        origin, scale, unit = torch.cat(columns, -1).detach()
        self.register_buffer("origin", origin.clone())
        self.register_buffer("unit", unit.clone())
        self.loc = nn.Parameter(torch.zeros_like(origin))
        self.log_scale = nn.Parameter(scale.log())
        # Zero loadings are a saddle point.
        shape = (*origin.shape, min(self.factors, origin.shape[-1]))
        self.loadings = nn.Parameter(origin.new_empty(shape).normal_(std=0.01).tril())

    def _add_site(self, node: dict[str, Any]) -> Tensor:
        """Record a site's layout and plates, and return its unconstrained value."""
        for frame in node["cond_indep_stack"]:
            if not frame.vectorized or frame.size != (frame.full_size or frame.size):
                raise NotImplementedError(
                    f"Site {node['name']!r} is in the sequential or subsampled plate {frame.name!r}. FactorCovariance "
                    "is for global variables: give local ones a guide of their own, in an AutoGuideList."
                )
            self._prototype_frames[frame.name] = frame
        with helpful_support_errors(node):
            transform = biject_to(node["fn"].support)
        free, event_dim = transform.inv(node["value"]), node["fn"].event_dim
        plates = tuple(frame.name for frame in node["cond_indep_stack"])
        self._sites.append(
            _Site(node["name"], transform, free.shape, node["value"].dim() - event_dim, event_dim, plates)
        )
        return free
