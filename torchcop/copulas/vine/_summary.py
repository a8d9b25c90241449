"""A vine as a table, with a row for each edge."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from torchcop.copulas.base import Copula
from torchcop.copulas.rotated import RotatedCopula
from torchcop.copulas.vine.structure import VineStructure

_PLACE = ("tree", "first", "second", "given", "family")
_MEASURES = ("kendall_tau", "lower_tail", "upper_tail")


def tabulate(structure: VineStructure, pairs: Sequence[Sequence[Copula]], names: Sequence[Hashable]) -> pd.DataFrame:
    places, parameters, measures = [], [], []
    for level, (edges, copulas) in enumerate(zip(structure.trees, pairs, strict=True)):
        for (first, second, given), pair in zip(edges, copulas, strict=True):
            family, own = _describe(pair)
            places.append((level, names[first], names[second], tuple(names[column] for column in given), family))
            parameters.append(own)
            measures.append([each.item() for each in (pair.kendall_tau(), *pair.tail_dependence())])
    parts = pd.DataFrame(places, columns=_PLACE), pd.DataFrame(parameters), pd.DataFrame(measures, columns=_MEASURES)
    return pd.concat(parts, axis=1)


def _describe(pair: Copula) -> tuple[str, dict[str, Any]]:
    """The family's name as the models spell it, and its parameters."""
    if isinstance(pair, RotatedCopula):
        family, parameters = _describe(pair.base)
        return f"{family}_{pair.degrees}" if pair.degrees else family, parameters
    family = re.sub("(?<=[a-z])(?=[A-Z])", "_", type(pair).__name__.removesuffix("Copula")).lower()
    names = ["rho" if name in ("correlation", "scale_tril") else name for name in pair._parameter_names]
    return family, {name: getattr(pair, name).tolist() for name in names}
