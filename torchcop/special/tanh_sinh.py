"""The double-exponential quadrature rule on the unit interval."""

import torch
from torch import Tensor

from torchcop.special.probability import Probability


def tanh_sinh(step: float, reach: float, dtype: torch.dtype, device: torch.device) -> tuple[Probability, Tensor]:
    r"""Nodes, and log weights whose exponentials sum to 1 (Takahasi and Mori 1974).

    The nodes have the log odds :math:`\pi \sinh t`, for :math:`t` from ``-reach`` to ``reach`` in steps of ``step``.
    They crowd at both ends, so the rule resolves a singularity or a layer of any width there, but not one inside.
    """
    count = round(reach / step)
    t = step * torch.arange(-count, count + 1, dtype=dtype, device=device)
    log = torch.nn.functional.logsigmoid(torch.pi * t.sinh())
    return Probability.from_logs(log, log.flip(0)), (t.cosh().log() + log + log.flip(0)).log_softmax(0)
