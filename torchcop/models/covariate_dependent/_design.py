"""Design matrices: an intercept, and then a linear, spline or neural basis of some of the covariates."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchcop.data import CovariateSchema, DataError
from torchcop.data.table import locate
from torchcop.models.regression._basis import apply_network, frozen_features
from torchcop.models.regression._terms import Spline

_SPLINE_SEGMENTS = 6
_HIDDEN, _NEURAL_FEATURES = 32, 8


class Design(nn.Module):
    """The basis that some features share. As it stands it is an intercept alone.

    Attributes:
        labels: The name of each column of the matrix.
        groups: For each covariate that can be left out, by name, its columns of the matrix.
    """

    def __init__(self) -> None:
        super().__init__()
        self.labels: list[str] = ["intercept"]
        self.groups: dict[str, tuple[int, ...]] = {}

    def learn(self, x: Tensor) -> None:
        """Size the basis to the encoded training covariates."""

    def forward(self, x: Tensor) -> Tensor:
        """The matrix ``(rows, size)`` in float64, from all the encoded covariates."""
        return torch.ones(len(x), 1, dtype=torch.float64, device=x.device)

    @property
    def slope_unit(self) -> float:
        """The prior sd of a slope at ``slope_scale=1``."""
        return 1.0


class Additive(Design):
    """Each covariate as it is encoded, or as a centred spline if it is continuous and ``smooth`` is true."""

    def __init__(self, schema: CovariateSchema, columns: Sequence[int], smooth: bool) -> None:
        super().__init__()
        self.schema, self.columns, self.smooth = schema, columns, smooth
        self.splines, self.kept = nn.ModuleDict(), list[int]()

    def learn(self, x: Tensor) -> None:
        names, continuous, varies = self.schema.feature_names, self.schema.continuous, (x.amax(0) > x.amin(0)).tolist()
        for column in self.columns:
            known, first = self.schema.columns[column], len(self.labels)
            # The intercept stands for a constant column, and a category's first level, which a boolean omits.
            redundant = known.kind == "category" and len(known.continuous) > 1
            own = [at for at in _positions(self.schema, column) if varies[at]][redundant:]
            for at in own:
                if self.smooth and continuous[at]:
                    spline = self.splines[str(at)] = Spline(names[at], [at])
                    spline.learn(x[:, [at]], _SPLINE_SEGMENTS)
                    spline.keep({"average": spline(x[:, [at]]).mean(0)})
                    self.labels += [f"{names[at]} {number}" for number in range(len(spline.share))]
                else:
                    self.labels.append(names[at])
            if own:
                self.kept += own
                self.groups[str(known.name)] = tuple(range(first, len(self.labels)))

    def forward(self, x: Tensor) -> Tensor:
        self.splines.to(x.device)
        splines: Any = self.splines
        parts = [
            splines[str(at)](x[:, [at]]) - splines[str(at)].average if str(at) in splines else x[:, [at]]
            for at in self.kept
        ]
        return torch.cat([super().forward(x), *parts], -1)


class Neural(Design):
    """A network's outputs. Its weights are point estimates, and the layer that follows them has a posterior."""

    def __init__(self, schema: CovariateSchema, columns: Sequence[int], network: nn.Module | None) -> None:
        super().__init__()
        self.inputs = None if schema.row_shape is not None else [at for c in columns for at in _positions(schema, c)]
        self.network = _perceptron(len(self.inputs or ())) if network is None else network

    def learn(self, x: Tensor) -> None:
        some = self._inputs(x[:2])
        try:
            features = frozen_features(self.network, some)
        except RuntimeError as error:
            raise DataError(f"The basis cannot read rows of x of shape {tuple(some.shape[1:])}: {error}") from error
        if features.dim() > 2 or len(features) != len(some):
            raise DataError(f"The basis must give shape (rows, features), but gave {tuple(features.shape)} for 2 rows.")
        self.labels += [f"feature {at}" for at in range(features[0].numel())]

    def forward(self, x: Tensor) -> Tensor:
        return _with_intercept(frozen_features(self.network, self._inputs(x)), x)

    def live(self, x: Tensor) -> Tensor:
        """The same, with gradients in the weights."""
        return _with_intercept(apply_network(self.network, self._inputs(x)), x)

    @property
    def slope_unit(self) -> float:
        return (len(self.labels) - 1) ** -0.5

    def _inputs(self, x: Tensor) -> Tensor:
        return x if self.inputs is None else x[:, self.inputs]


def find_columns(schema: CovariateSchema | None, wanted: Sequence[Hashable] | None) -> tuple[int, ...]:
    """The positions of some columns of x, by default all. An x that is no table counts as one column."""
    if schema is None:
        if wanted:
            raise DataError(f"covariates names the column {wanted[0]!r}, but there is no x. Pass it to fit.")
        return ()
    if schema.row_shape is not None:
        if wanted:
            raise DataError("x is no table, so covariates cannot name its columns. Use None for all of it, or [].")
        return (0,) if wanted is None else ()
    names = [each.name for each in schema.columns]
    return tuple(range(len(names)) if wanted is None else dict.fromkeys(locate(names, k, "covariates") for k in wanted))


def make_design(schema: CovariateSchema | None, columns: Sequence[int], basis: str | nn.Module) -> Design:
    if schema is None or not columns:
        return Design()
    if isinstance(basis, nn.Module):
        return Neural(schema, columns, basis)
    if schema.row_shape is not None:
        raise DataError(
            f"The {basis} basis needs x as a table of shape (rows, covariates), with floats if it is a tensor. "
            "For anything else, pass a network as the basis."
        )
    return Neural(schema, columns, None) if basis == "mlp" else Additive(schema, columns, basis == "spline")


def matrices(designs: Sequence[Design], batch: Mapping[str, Tensor], live: bool) -> list[Tensor]:
    """Each design's matrix: the one that the batch holds, or else made from its covariates."""
    makers = (each.live if live and isinstance(each, Neural) else each for each in designs)
    return [batch[key] if (key := f"design{at}") in batch else make(batch["x"]) for at, make in enumerate(makers)]


def fixed_matrices(designs: Sequence[Design], x: Tensor) -> dict[str, Tensor]:
    """What a batch can hold of the designs: those that training does not change."""
    fixed = (not any(weight.requires_grad for weight in each.parameters()) for each in designs)
    return {f"design{at}": designs[at](x) for at, flag in enumerate(fixed) if flag}


def _with_intercept(features: Tensor, x: Tensor) -> Tensor:
    return pad(features.reshape(len(x), -1).to(x.device, torch.float64), (1, 0), value=1.0)


def _positions(schema: CovariateSchema, column: int) -> range:
    first = sum(len(each.continuous) for each in schema.columns[:column])
    return range(first, first + len(schema.columns[column].continuous))


def _perceptron(inputs: int) -> nn.Module:
    layers = [nn.Linear(inputs, _HIDDEN), nn.SiLU(), nn.Linear(_HIDDEN, _NEURAL_FEATURES), nn.Tanh()]
    return nn.Sequential(*layers).double()
