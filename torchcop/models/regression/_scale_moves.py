"""Metropolis steps along the two directions in which Hamiltonian trajectories cross a horseshoe posterior slowly."""

import math

import torch
from torch import Tensor

from torchcop.inference.hmc import State, evaluate
from torchcop.models.regression._collapsed import Collapsed


class ScaleMoves:
    """Two trades between pairs of features, and two shifts of the global scale."""

    def __init__(self, target: Collapsed) -> None:
        self.target, self.width = target, target.features.shape[-1]
        gram = target.gram.reshape(-1, self.width, self.width).mean(0)
        size = gram.diagonal().sqrt()
        # Mostly pairs that can stand in for each other.
        affinity = ((gram / size / size[:, None]).nan_to_num(0.0) ** 2 + 0.1 / self.width).fill_diagonal_(0).flatten()
        self.pair_edges = (affinity.cumsum(0) / affinity.sum())[:-1]

    def __call__(self, state: State) -> State:
        theta, log_density = state.position, state.log_density
        for move in (self._trade, self._shift) * 2:
            proposal, log_jacobian = move(theta)
            proposed = self.target.log_posterior(proposal)
            accepted = torch.rand_like(proposed).log() < proposed - log_density + log_jacobian
            theta = torch.where(accepted.unsqueeze(-1), proposal, theta)
            log_density = torch.where(accepted, proposed, log_density)
        return evaluate(self.target.log_posterior, theta)

    def _trade(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        r"""Draw the angle of :math:`(\lambda_j, \lambda_k)` afresh.

        For collinear features the data pin the length of that pair but not its parts, which in logarithms is a corner.
        """
        pick, angle = torch.bucketize(torch.rand_like(theta[..., 0]), self.pair_edges), torch.rand_like(theta[..., 0])
        places = 1 + torch.stack([pick // self.width, pick % self.width], -1)
        old, angle = theta.gather(-1, places), angle * math.pi / 2
        new = (2 * old).logsumexp(-1, keepdim=True) / 2 + torch.stack([angle.cos(), angle.sin()], -1).log()
        return theta.scatter(-1, places, new), (old - new).sum(-1)

    def _shift(self, theta: Tensor) -> tuple[Tensor, float]:
        """Multiply every scale by one factor, since many local scales hold the global one in place."""
        step = torch.randn_like(theta[..., :1]) * (3 * torch.rand_like(theta[..., :1]) - 2.5).exp()
        return torch.cat([theta[..., : 1 + self.width] + step, theta[..., 1 + self.width :]], -1), 0.0
