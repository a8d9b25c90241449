"""AdamW, with orthogonalised steps for batches of weight matrices."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class BatchedMuon(torch.optim.AdamW):
    """AdamW, except that groups with ``orthogonal=True`` take the steps of Muon.

    Muon sets every singular value of the momentum near 1, which trains a small network in about a third of Adam's
    steps. ``torch.optim.Muon`` takes single matrices only; parameters here have shape ``(batch, rows, columns)``.
    """

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for group in self.param_groups:
            for weight in group["params"] if group.get("orthogonal") else ():
                if weight.grad is None:
                    continue
                if "momentum" not in self.state[weight]:
                    self.state[weight].update(momentum=torch.zeros_like(weight), step=weight.new_zeros(()))
                beta = group["betas"][0]
                momentum = self.state[weight]["momentum"].lerp_(weight.grad, 1 - beta)
                # This factor gives the step the root mean square that Adam's typically has.
                size = 0.2 * math.sqrt(max(weight.shape[1:])) * group["lr"]
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(_orthogonalize(weight.grad.lerp(momentum, beta)), alpha=size)
                weight.grad = None  # So that AdamW passes it by.
        super().step()
        return loss


def _orthogonalize(matrices: Tensor) -> Tensor:
    """Four quintic Newton-Schulz iterations, which bring the singular values to within about a third of 1."""
    tall = matrices.shape[1] > matrices.shape[2]
    result = matrices.mT if tall else matrices
    result = result / (torch.linalg.matrix_norm(result, keepdim=True) + 1e-12)
    for _ in range(4):
        gram = result @ result.mT
        result = torch.baddbmm(result, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), result, beta=3.4445)
    return result.mT if tall else result
