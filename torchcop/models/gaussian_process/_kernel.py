"""A user's kernel and the noise, as functions of one vector of parameters."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchcop.inference.diagnostics import Samples
from torchcop.models.gaussian_process._library import gpytorch

_MOST_UNCONSTRAINED = 16
_ROWS_AT_ONCE = 1024


def default_kernel(features: int) -> nn.Module:
    # With no output scale, which a copula cannot tell from the noise.
    return gpytorch().kernels.MaternKernel(nu=2.5, ard_num_dims=features)


def inferred_paths(kernel: nn.Module) -> list[str]:
    """The parameters that get a posterior. Other trainable ones, a network's or a large free matrix, are weights."""
    paths = []
    for path, parameter in kernel.named_parameters():
        owner, name = _locate(kernel, path)
        small = parameter.numel() <= _MOST_UNCONSTRAINED or _constraint(owner, name) is not None
        if parameter.requires_grad and isinstance(owner, gpytorch().Module) and small:
            paths.append(path)
    return paths


class Process(nn.Module):
    """A kernel with noise. Its *values* are the kernel's parameters as its properties give them, and then the noise.

    Each value has a *free* number: the logit of its place between two bounds, the logarithm of its distance from one,
    or itself.

    Args:
        kernel: A GPyTorch kernel in float64.
        paths: Its parameters that are inferred, by the names of ``named_parameters``.
    """

    kernel: Any
    lower: Tensor
    upper: Tensor

    def __init__(self, kernel: nn.Module, paths: Sequence[str]) -> None:
        super().__init__()
        self.kernel, self.paths = kernel, list(paths)
        raws = [kernel.get_parameter(path).requires_grad_(False) for path in paths]
        names = [".".join([*path.split(".")[:-1], path.split(".")[-1].removeprefix("raw_")]) for path in paths]
        self.names = ["kernel.noise" if name == "noise" else name for name in names] + ["noise"]
        self.shapes = [raw.squeeze().shape for raw in raws] + [torch.Size()]
        ends = list(itertools.accumulate(shape.numel() for shape in self.shapes))
        self.spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        lower, upper = (torch.full((ends[-1],), side * math.inf, dtype=torch.float64) for side in (-1, 1))
        for (owner, name), raw, span in zip(self.places(), raws, self.spans, strict=False):
            if (constraint := _constraint(owner, name)) is not None:
                lower[span], upper[span] = (bound.expand(raw.shape).flatten() for bound in constraint)
        lower[-1] = 0
        self.register_buffer("lower", lower)
        self.register_buffer("upper", upper)
        self.train()

    def train(self, mode: bool = True) -> Self:
        """Ignores ``mode``. Dropout would make the kernel random, and GPyTorch's evaluation mode caches matrices."""
        for module in self.kernel.modules():
            module.training = isinstance(module, gpytorch().Module)
        return self

    def places(self) -> list[tuple[Any, str]]:
        """The module that owns each inferred parameter, and its name there."""
        return [_locate(self.kernel, path) for path in self.paths]

    def by_feature(self, features: int) -> list[str]:
        """The names of the parameters that have an entry for each feature of ``x``."""
        if self.is_deep():
            return []
        owners = (owner for owner, _ in self.places())
        return [
            name
            for name, shape, owner in zip(self.names, self.shapes, owners, strict=False)
            if shape == (features,) and getattr(owner, "ard_num_dims", None) == features and owner.active_dims is None
        ]

    def is_deep(self) -> bool:
        """Whether the kernel has a network, trained or not, so that its lengths are not in the units of ``x``."""
        others = (module for module in self.kernel.modules() if not isinstance(module, gpytorch().Module))
        return any(next(module.parameters(recurse=False), None) is not None for module in others)

    def constrain(self, free: Tensor) -> Tensor:
        below, above, low, high = self._bounds()
        distance = torch.where(below ^ above, torch.where(below, free, -free), 0).exp()
        one_sided = torch.where(below, low + distance, torch.where(above, high - distance, free))
        return torch.where(below & above, low + (high - low) * free.sigmoid(), one_sided)

    def unconstrain(self, values: Tensor) -> Tensor:
        below, above, low, high = self._bounds()
        logs = torch.where(below, (values - low).log(), 0) - torch.where(above, (high - values).log(), 0)
        return torch.where(below | above, logs, values)

    def by_name(self, values: Tensor) -> Samples:
        return {
            name: values[..., span].reshape(values.shape[:-1] + shape)
            for name, span, shape in zip(self.names, self.spans, self.shapes, strict=True)
        }

    def joined(self, samples: Samples) -> Tensor:
        """The inverse of :meth:`by_name`, from draws ``(chain, draw, ...)`` to ``(draws, size)``."""
        count = samples["noise"].numel()
        return torch.cat([samples[name].reshape(count, -1) for name in self.names], -1).to(self.lower)

    def current(self) -> Tensor:
        """The values that the kernel holds, and a noise of 1."""
        parts = []
        for owner, name in self.places():
            raw, constraint = getattr(owner, name), _constraint(owner, name)
            parts.append((raw if constraint is None else constraint.transform(raw)).flatten())
        return torch.cat([*parts, self.lower.new_ones(1)])

    def raws(self, values: Tensor) -> list[Tensor]:
        """The values in the form that GPyTorch keeps them in."""
        raws = []
        for (owner, name), span in zip(self.places(), self.spans, strict=False):
            value, constraint = values[span].reshape(getattr(owner, name).shape), _constraint(owner, name)
            raws.append(value if constraint is None else constraint.inverse_transform(value))
        return raws

    @contextmanager
    def holding(self, raws: Sequence[Tensor]) -> Iterator[None]:
        """Put tensors in the parameters' places for a while. GPyTorch's setters would cut their gradients."""
        places = self.places()
        kept = [owner._parameters[name] for owner, name in places]
        try:
            for (owner, name), raw in zip(places, raws, strict=True):
                owner._parameters[name] = raw
            yield
        finally:
            for (owner, name), parameter in zip(places, kept, strict=True):
                owner._parameters[name] = parameter

    def _bounds(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        below, above = self.lower.isfinite(), self.upper.isfinite()
        return below, above, self.lower.where(below, 0), self.upper.where(above, 0)


class Covariance:
    """A process at one vector of values."""

    def __init__(self, process: Process, values: Tensor) -> None:
        self.process, self.raws, self.noise = process, process.raws(values), values[-1]

    def between(self, left: Tensor, right: Tensor | None = None) -> Tensor:
        """The kernel's matrix, with no noise."""
        with self.process.holding(self.raws):
            return self.process.kernel(left, right).to_dense()

    def variance(self, x: Tensor) -> Tensor:
        """Of each row, noise included."""
        with self.process.holding(self.raws):
            # In blocks, because a kernel that ignores diag= computes the whole matrix.
            parts = [self.process.kernel(block, diag=True).to_dense() for block in x.split(_ROWS_AT_ONCE)]
        return torch.cat(parts) + self.noise


def _locate(kernel: nn.Module, path: str) -> tuple[Any, str]:
    owner, _, name = path.rpartition(".")
    return kernel.get_submodule(owner), name


def _constraint(owner: nn.Module, name: str) -> Any:
    return getattr(owner, f"{name}_constraint", None)
