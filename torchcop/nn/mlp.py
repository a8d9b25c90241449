"""The default neural basis."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

_MOST_WAVES = 512
_INPUT_BOUND = 6.0


class MLPBasis(nn.Module):
    """Multilayer perceptrons for standardised tabular inputs, run as one batch.

    Each continuous input is joined by cosines of it with learnt frequencies, which let a small network follow sharp
    features. Inputs are squashed smoothly into six standard deviations, so that features stay bounded.

    A linear function of the inputs, the buffer ``shortcut``, is added to the first feature. The other features start
    nearly constant, so a fit can start as a linear model and leave it only as far as the data ask.

    Args:
        in_features: The number of inputs.
        members: The number of independent networks.
        hidden: The widths of the hidden layers.
        out_features: The number of features.
        continuous: For each input, whether it gets cosines. By default all do.
        waves: Cosines for each continuous input. Wide tables get fewer, to keep their total at 512 or under.
    """

    continuous: Tensor
    shortcut: Tensor

    def __init__(
        self,
        in_features: int,
        *,
        members: int = 1,
        hidden: Sequence[int] = (64, 64),
        out_features: int = 16,
        continuous: Sequence[bool] | None = None,
        waves: int = 8,
    ) -> None:
        super().__init__()
        self.in_features, self.out_features, self.members = in_features, out_features, members
        columns = [at for at in range(in_features) if continuous is None or continuous[at]]
        waves = min(waves, _MOST_WAVES // max(len(columns), 1))
        self.register_buffer("continuous", torch.tensor(columns, dtype=torch.long))
        self.register_buffer("shortcut", torch.zeros(members, in_features, 1, dtype=torch.float32))

        def empty(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(members, *shape, dtype=torch.float32))

        self.frequency, self.phase = empty(1, waves, len(columns)), empty(1, waves, len(columns))
        self.amplitude = empty(1, 1, len(columns))
        widths = [in_features + waves * len(columns), *hidden, out_features]
        self.weights = nn.ParameterList(empty(before, after) for before, after in itertools.pairwise(widths))
        self.biases = nn.ParameterList(empty(1, width) for width in widths[1:])
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.frequency.normal_(std=0.3 * 2 * math.pi)
        self.phase.uniform_(0, 2 * math.pi)
        self.amplitude.fill_(0.3)
        for weight, bias in zip(self.weights, self.biases, strict=True):
            weight.uniform_(-1, 1).mul_(math.sqrt(3 / weight.shape[1]))
            bias.zero_()
        # However many cosines there are, the plain inputs keep their share of the first layer.
        self.weights[0][:, : self.in_features] *= math.sqrt(self.weights[0].shape[1] / self.in_features / 2)
        self.weights[-1].mul_(0.02)
        self.biases[-1][..., 1:] = 1

    def squash(self, x: Tensor) -> Tensor:
        """The inputs as the networks and the shortcut see them."""
        return (_INPUT_BOUND * torch.tanh(x / _INPUT_BOUND)).to(self.shortcut.dtype)

    def forward(self, x: Tensor) -> Tensor:
        """Features ``(members, rows, out_features)`` of inputs ``(rows, in_features)``. One member has no axis."""
        x = self.squash(x)
        waves = self.amplitude * torch.addcmul(self.phase, x[:, None, self.continuous], self.frequency).cos()
        hidden = torch.cat([x.expand(self.members, -1, -1), waves.flatten(-2)], -1)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = torch.baddbmm(bias, silu(hidden) if depth else hidden, weight)
        hidden[..., :1] += x @ self.shortcut
        return hidden.squeeze(0)
