"""A user's network as a basis."""

import copy

import torch
from torch import Tensor, nn

from torchcop.margins._precision import run_network

_ROWS_AT_ONCE = 2**12


class Copies(nn.ModuleList):
    """Copies of a network, each with its trainable layers initialised afresh, whose features are stacked."""

    def __init__(self, network: nn.Module, members: int) -> None:
        super().__init__(copy.deepcopy(network) for _ in range(members))
        for layer in self.modules():
            trainable = [each for each in layer.parameters(recurse=False) if each.requires_grad]
            reset = getattr(layer, "reset_parameters", getattr(layer, "_reset_parameters", None))
            if trainable and reset is not None:
                reset()
                continue
            # With no rule to draw from, a shuffle gives different weights of the same distribution.
            for weight in trainable:
                weight.data = weight.data.flatten()[torch.randperm(weight.numel())].view_as(weight)

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([apply_network(network, x) for network in self])


def apply_network(network: nn.Module, x: Tensor) -> Tensor:
    """The network's features, with ``x`` cast to its device and, unless it is integers, its dtype."""
    tensors = (each for each in (*network.parameters(), *network.buffers()) if each.is_floating_point())
    if (like := next(tensors, None)) is not None:
        x = x.to(like) if x.is_floating_point() else x.to(like.device)
    features = run_network(network, x)
    if not isinstance(features, Tensor):
        raise TypeError(f"The basis must return a tensor of features, but returned a {type(features).__name__}.")
    return features


def frozen_features(network: nn.Module, x: Tensor) -> Tensor:
    """The features in evaluation mode, a block of rows at a time. Gradients reach ``x``, but not the weights."""
    modes = [(layer, layer.training) for layer in network.modules()]
    network.eval()
    try:
        with torch.set_grad_enabled(torch.is_grad_enabled() and x.requires_grad):
            # Images and sequences have large activations.
            blocks = x.split(_ROWS_AT_ONCE if x.dim() <= 2 and x.is_floating_point() else 128)
            features = [apply_network(network, block) for block in blocks]
        return torch.cat(features, max(features[0].dim() - 2, 0))
    finally:
        for layer, mode in modes:
            layer.training = mode
