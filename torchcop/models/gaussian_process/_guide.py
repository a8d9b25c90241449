"""The variational family: a Gaussian with a skew in each coordinate, which starts at the Laplace approximation."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import constraints

SITE = "free"
LEARNING_RATE = 0.04


class Start(NamedTuple):
    """A Gaussian's mean and lower Cholesky factor, and the distance that a unit step moves each mean."""

    centre: Tensor
    root: Tensor
    stride: Tensor


class SkewedNormal(dist.TorchDistribution):
    r""":math:`\mu + s(v + (\sqrt{1 + v^2} - 1)\tanh\gamma)` for :math:`v = Le` with standard normal :math:`e`.

    The bend is that of the sinh-arcsinh distribution (Jones and Pewsey 2009). The data bound the length scale of a weak
    covariate from below alone, which a Gaussian cannot follow.

    ``log_prob`` has no gradient in the parameters. That leaves the bound's gradient unbiased, and takes away its noise
    as the fit gets close (Roeder et al. 2017), so one draw a step is enough.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, loc: Tensor, scale: Tensor, root: Tensor, skew: Tensor) -> None:
        self.loc, self.scale, self.root, self.skew = loc, scale, root, skew
        super().__init__(torch.Size(), loc.shape, validate_args=False)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.push(self.loc.new_empty(*sample_shape, len(self.loc)).normal_())

    def log_prob(self, value: Tensor) -> Tensor:
        fixed = self.detach()
        white = fixed.pull(value)
        return -(white.square() + math.log(2 * math.pi)).sum(-1) / 2 - fixed.log_jacobian(white)

    def detach(self) -> "SkewedNormal":
        return SkewedNormal(self.loc.detach(), self.scale.detach(), self.root.detach(), self.skew.detach())

    def push(self, white: Tensor) -> Tensor:
        straight = white @ self.root.T
        return self.loc + self.scale * (straight + self.skew.tanh() * ((1 + straight.square()).sqrt() - 1))

    def pull(self, value: Tensor) -> Tensor:
        """The inverse of :meth:`push`."""
        straight = (((value - self.loc) / self.scale * self.skew.cosh() + self.skew.sinh()).asinh() - self.skew).sinh()
        return torch.linalg.solve_triangular(self.root, straight.unsqueeze(-1), upper=False).squeeze(-1)

    def log_jacobian(self, white: Tensor) -> Tensor:
        """Of :meth:`push`."""
        straight = white @ self.root.T
        slope = 1 + self.skew.tanh() * straight * (1 + straight.square()).rsqrt()
        return (slope * self.scale * self.root.diagonal()).log().sum(-1)


class SkewedGuide(nn.Module):
    """A :class:`SkewedNormal` over the free numbers. It takes its size and its start from the model on first use."""

    centre: Tensor
    root: Tensor
    stride: Tensor

    def __init__(self, model: Any) -> None:
        super().__init__()
        self._model = (model,)  # In a tuple, so that the model's weights are not the guide's.

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        return {SITE: pyro.sample(SITE, self.distribution())}

    def distribution(self) -> SkewedNormal:
        if not hasattr(self, "centre"):
            self._begin(self._model[0].start)
        # Relative to the start, so that one learning rate suits posteriors of any width and size.
        change = self.shear.tril(-1) / math.sqrt(len(self.centre)) + torch.diag(self.log_stretch.exp())
        scale = self.root.norm(dim=-1)
        return SkewedNormal(
            self.centre + self.stride * self.shift, scale, self.root @ change / scale[:, None], self.skew
        )

    def polish(self, log_density: Callable[[Tensor], Tensor], steps: int) -> None:
        """Climb the evidence lower bound of a density."""
        optimizer = torch.optim.Adam(self.parameters(), LEARNING_RATE, betas=(0.9, 0.99))
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * min(1.5 * (1 - step / steps), 1)
            optimizer.zero_grad()
            with torch.enable_grad():
                proposal = self.distribution()
                free = proposal.rsample()
                (proposal.log_prob(free) - log_density(free)).backward()
            optimizer.step()

    def _begin(self, start: Start) -> None:
        for name, value in start._asdict().items():
            self.register_buffer(name, value.clone())
        self.shift, self.log_stretch, self.skew = (nn.Parameter(torch.zeros_like(start.centre)) for _ in range(3))
        self.shear = nn.Parameter(torch.zeros_like(start.root))
