"""Which coefficients a model has: their designs and priors, and their names and units in a posterior."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcop.data import CovariateSchema, DataError
from torchcop.inference.diagnostics import Samples
from torchcop.models.covariate_dependent._design import Design, find_columns, make_design, matrices
from torchcop.models.covariate_dependent._families import ONE_SIDED, FactorFamily, Family, PairFamily
from torchcop.models.covariate_dependent._features import SPLIT_T, Belief, Feature
from torchcop.models.covariate_dependent._margins import Margins
from torchcop.models.covariate_dependent._options import Options
from torchcop.models.covariate_dependent._target import COPULA, Block

_RIDGE = 1e-3  # Keeps the covariates' own precision matrix invertible when some determine others.


class _Entry(NamedTuple):
    """A block without its rows. In the data's units, its coefficients are ``offset + factor * coefficients``."""

    block: Block
    design: int | None
    offset: Tensor
    factor: float = 1.0


def make_family(options: Options, names: Sequence[Hashable]) -> Family:
    name = options.copula
    if len(names) < 2:
        raise DataError("y has one column, and a copula needs at least two. For one response, use Regression.")
    if name in ONE_SIDED and len(names) > 2:
        raise DataError(
            f"The {name} copula takes two series, but y has {len(names)}. Use 'factor_student_t' or 'factor_gaussian'."
        )
    if options.factors >= len(names):
        raise DataError(f"factors={options.factors} is too many for {len(names)} series. Use {len(names) - 1} at most.")
    if len(names) == 2 and not name.startswith("factor_"):
        return PairFamily(name, options.features, options.rotation)
    return FactorFamily(f"factor_{name.removeprefix('factor_')}", list(map(str, names)), options.factors)


class Layout(nn.Module):
    """The blocks of a model, from its keywords and its encoded training covariates.

    Attributes:
        family: The copula.
        designs: The distinct bases.
    """

    def __init__(
        self, options: Options, family: Family, margins: Margins, schema: CovariateSchema | None, x: Tensor
    ) -> None:
        super().__init__()
        self.family, self._options, self._schema = family, options, schema
        self.designs: list[Design] = nn.ModuleList()  # type: ignore[assignment]
        self._entries: list[_Entry] = []
        self._places: dict[Hashable, int] = {}
        self._keys = ["copula", "margins", *map(str, margins.names)]
        free = margins.free_blocks()
        for column, kind in enumerate(margins.kinds):
            if kind == "split_t":
                self._add_split_t(column, margins, x)
            elif column in free:
                _, mean, sd = free[column]
                block = Block(margins.free_name(column), column, None, mean, torch.diag(sd**-2))
                self._entries.append(_Entry(block, None, torch.zeros_like(mean)))
        self._add_copula(x)
        options.check_keys(self._keys)

    @property
    def indicators(self) -> list[str]:
        return [
            f"{each.block.name}: {covariate}"
            for each in self._entries
            if each.block.groups and each.design is not None
            for covariate in self.designs[each.design].groups
        ]

    def blocks(self, batch: Mapping[str, Tensor], live: bool = False) -> list[Block]:
        """With the designs of these rows, and on their device. If ``live``, gradients reach the networks' weights."""
        built, device = matrices(self.designs, batch, live), batch["x"].device
        return [
            block._replace(
                design=None if design is None else built[design],
                mean=block.mean.to(device),
                precision=block.precision.to(device),
            )
            for block, design, *_ in self._entries
        ]

    def report(self, flat: Tensor) -> Samples:
        """Each block's coefficients, in the data's units."""
        pieces = flat.split([each.block.size for each in self._entries], -1)
        return {
            each.block.name: each.offset.to(piece) + each.factor * piece
            for each, piece in zip(self._entries, pieces, strict=True)
        }

    def flat(self, samples: Samples) -> Tensor:
        """The inverse of :meth:`report`."""
        pieces = ((each, samples[each.block.name]) for each in self._entries)
        return torch.cat([(piece - each.offset.to(piece)) / each.factor for each, piece in pieces], -1)

    def axes(self) -> dict[str, dict[str, list[Any]]]:
        labelled = ((each.block.name, self.designs[each.design]) for each in self._entries if each.design is not None)
        axes: dict[str, dict[str, list[Any]]] = {name: {f"{name} term": each.labels} for name, each in labelled}
        return axes | {"inclusion": {"indicator": self.indicators}}

    def _add_split_t(self, column: int, margins: Margins, x: Tensor) -> None:
        centre, unit = float(margins.centre[column]), float(margins.unit[column])
        for feature, name in zip(SPLIT_T, margins.feature_names(column), strict=True):
            # A bare "df" is the copula's.
            bare = [] if feature.name == "df" else [feature.name]
            keys = [name, f"margins.{feature.name}", *bare, str(margins.names[column]), "margins"]
            shifts = {"loc": (centre, unit), "scale": (feature.predictor(unit), 1.0)}
            offset, factor = shifts.get(feature.name, (0.0, 1.0))
            if (belief := self._options.choice("beliefs", keys, None)) is None:
                prior = feature.intercept_prior(feature.belief)
            else:
                mean, variance = feature.intercept_prior(belief)
                prior = (mean - offset) / factor, variance / factor**2
            self._add(name, column, keys, prior, x, offset, factor)

    def _add_copula(self, x: Tensor) -> None:
        def keys_of(feature: Feature) -> list[str]:
            shared = ["loading"] if feature.link == "identity" else []
            return [feature.name, f"copula.{feature.name}", *shared, "copula"]

        given = {each.name: self._options.choice("beliefs", keys_of(each), None) for each in self.family.features}
        beliefs = {name: belief for name, belief in given.items() if belief is not None}
        for feature in self.family.features:
            prior = feature.intercept_prior(self.family.linked_belief(feature, beliefs))
            self._add(feature.name, COPULA, keys_of(feature), prior, x)

    def _add(
        self, name: str, part: int, keys: list[str], prior: Belief, x: Tensor, offset: float = 0, factor: float = 1
    ) -> None:
        options, self._keys = self._options, self._keys + keys
        columns = find_columns(self._schema, options.choice("covariates", keys, None))
        basis = options.choice("basis", keys, "linear")
        # The margins' network is not the copula's, or the second of two stages would move the first.
        place = (columns, basis, basis == "mlp" and part == COPULA) if columns else ()
        if place not in self._places:
            self._places[place] = len(self.designs)
            self.designs.append(make_design(self._schema, columns, basis))
            self.designs[-1].learn(x)
        design = self.designs[self._places[place]]
        first = torch.eye(len(design.labels), dtype=torch.float64, device=x.device)[0]
        scale = options.choice("slope_scale", keys, 1.0) * design.slope_unit
        slopes = _slope_precision(name, options.choice("slope_precision", keys, None), design, x).to(first) / scale**2
        precision = torch.block_diag(first[:1] / prior[1], slopes)
        groups = tuple(design.groups.values()) if options.select else ()
        block = Block(name, part, None, prior[0] * first, precision, groups)
        self._entries.append(_Entry(block, self._places[place], offset * first, factor))


def _slope_precision(name: str, given: Any, design: Design, x: Tensor) -> Tensor:
    size = len(design.labels) - 1
    identity = torch.eye(size, dtype=torch.float64, device=x.device)
    if given is None or not design.groups:
        return identity
    if isinstance(given, str):
        columns = design(x)[:, 1:]
        gram = columns.T @ columns / len(x)
        return gram + _RIDGE * identity * gram.diagonal()
    if len(given) != size:
        raise DataError(
            f"slope_precision has {len(given)} rows, but {name} has {size} slope(s): {', '.join(design.labels[1:])}. "
            "Pass a dictionary with a matrix for each feature."
        )
    return identity.new_tensor(given)
