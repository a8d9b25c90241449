"""Making a family from its name."""

import operator
from collections.abc import Sequence

from torchcop.models._families.base import Family
from torchcop.models._families.block import BLOCK, BlockFamily
from torchcop.models._families.correlation import CORRELATION_PRIORS
from torchcop.models._families.dense import DENSE, DenseFamily
from torchcop.models._families.factor import FACTOR, FactorFamily
from torchcop.models._families.mixture import MixtureFamily
from torchcop.models._families.scalar import ROTATIONS, SCALAR, ScalarFamily

NAMES = (*DENSE, *FACTOR, *BLOCK, *SCALAR, *ROTATIONS)
PAIR_NAMES = ("gaussian", "student_t", *SCALAR, *ROTATIONS)
PRIORS = tuple(CORRELATION_PRIORS)


def make_family(
    name: str | Sequence[str], dim: int, *, prior: str = "lkj", factors: int = 1, groups: Sequence[int] | None = None
) -> Family:
    """One of ``NAMES``, or the mixture of a list of them. A family ignores the keywords that it has no use for.

    Args:
        name: As above.
        dim: The number of columns.
        prior: One of ``PRIORS``, for a correlation matrix.
        factors: Of a factor copula.
        groups: For the grouped t and the block copulas, each column's group, counted from 0.
    """
    if not isinstance(name, str):
        return MixtureFamily([make_family(each, dim, prior=prior, factors=factors, groups=groups) for each in name])
    if name not in NAMES:
        raise ValueError(f"There is no family {name!r}. The families are {', '.join(NAMES)}.")
    if prior not in PRIORS:
        raise ValueError(f"prior must be one of {', '.join(map(repr, PRIORS))}, not {prior!r}.")
    if dim < 2:
        raise ValueError(f"A copula joins two or more columns, not {dim}.")
    if name in DENSE:
        return DenseFamily(name, dim, prior, _codes(name, groups, dim) if name == "grouped_t" else None)
    if name in BLOCK:
        return BlockFamily(name, _codes(name, groups, dim), prior)
    return FactorFamily(name, dim, factors) if name in FACTOR else ScalarFamily(name, dim)


def make_pair(name: str) -> DenseFamily | ScalarFamily:
    """One of ``PAIR_NAMES`` in two dimensions."""
    if name not in PAIR_NAMES:
        raise ValueError(f"There is no pair copula {name!r}. The pair copulas are {', '.join(PAIR_NAMES)}.")
    return DenseFamily(name, 2) if name in DENSE else ScalarFamily(name, 2)


def _codes(name: str, groups: Sequence[int] | None, dim: int) -> list[int]:
    if groups is None or len(groups) != dim:
        raise ValueError(f"The {name} copula needs groups, with a label for each of the {dim} columns, not {groups!r}.")
    codes = [operator.index(each) for each in groups]
    if set(codes) != set(range(len(set(codes)))):
        raise ValueError(f"groups must count from 0 with no gaps, but is {codes}.")
    return codes
