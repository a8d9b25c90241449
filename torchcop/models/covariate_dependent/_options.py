"""The constructor's keywords: checking them, and finding the entry that applies to a feature."""

import difflib
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from torchcop.data import DataError
from torchcop.data._labels import plain_label
from torchcop.data.table import locate
from torchcop.models._volatility import NAMES as PANEL_NAMES
from torchcop.models.covariate_dependent._families import NAMES, ONE_SIDED
from torchcop.models.covariate_dependent._target import InclusionPrior

MARGINS = ("split_t", *PANEL_NAMES)
_BASES = ("linear", "spline", "mlp")
_PARAMETERISATIONS = {
    "joe_clayton": (("lower", "upper"), ("lower", "tau"), ("upper", "tau")),
    "clayton": (("tau",), ("lower",)),
    "gumbel": (("tau",), ("upper",)),
}
_BY_FEATURE = ("covariates", "basis", "beliefs", "slope_scale", "slope_precision")


@dataclass
class Options:
    """The keywords of ``CovariateDependent``, as plain data wherever they can be."""

    copula: str
    margins: Any
    select: bool
    features: Any
    covariates: Any
    basis: Any
    rotation: int
    factors: int
    two_stage: bool
    beliefs: Any
    slope_scale: Any
    slope_precision: Any
    inclusion: Any
    sampler: str
    standardize: bool

    def __post_init__(self) -> None:
        _require_one_of("copula", self.copula, NAMES)
        _require_one_of("sampler", self.sampler, ("hamiltonian", "newton"))
        for each in self._margin_names:
            _require_one_of("margins", each, MARGINS)
        self._check_copula()
        if self.beliefs is not None and not isinstance(self.beliefs, Mapping):
            raise ValueError(f"beliefs maps features to pairs, as in {{'tau': (0.4, 0.02)}}, not {self.beliefs!r}.")
        for keyword, read in zip(_BY_FEATURE, (_columns, _basis, _belief, _scale, _precision), strict=True):
            given = getattr(self, keyword)
            if isinstance(given, Mapping):
                setattr(self, keyword, {str(key): read(each) for key, each in given.items()})
            elif given is not None or keyword in ("basis", "slope_scale"):
                setattr(self, keyword, read(given))
        self.inclusion_prior()

    @property
    def is_series(self) -> bool:
        return not set(self._margin_names) <= {"split_t", "rank", "uniform"}

    def margin_kinds(self, names: Sequence[Hashable]) -> list[str]:
        if isinstance(self.margins, Mapping):
            given = {locate(names, key, "margins"): each for key, each in self.margins.items()}
            return [given.get(at, "split_t") for at in range(len(names))]
        kinds = [self.margins] * len(names) if isinstance(self.margins, str) else list(self.margins)
        if len(kinds) != len(names):
            raise DataError(f"margins names {len(kinds)} margin(s), but y has {len(names)} columns. Give one for each.")
        return kinds

    def inclusion_prior(self) -> InclusionPrior:
        given: Any = (1, 1) if isinstance(self.inclusion, str) and self.inclusion == "uniform" else self.inclusion
        if _is_positive(given) and given < 1:
            return InclusionPrior(float(given))
        if isinstance(given, list | tuple) and len(given) == 2 and all(map(_is_positive, given)):
            return InclusionPrior(shapes=(float(given[0]), float(given[1])))
        raise ValueError(
            f"inclusion must be a probability between 0 and 1, 'uniform', or a beta prior's two shapes, not {given!r}."
        )

    def choice(self, keyword: str, keys: Sequence[str], default: Any) -> Any:
        """A keyword's value for the feature that answers to these keys, of which the first is the most specific."""
        given = getattr(self, keyword)
        if isinstance(given, Mapping):
            given = next((given[key] for key in keys if key in given), None)
        return default if given is None else given

    def check_keys(self, known: Iterable[str]) -> None:
        known = list(dict.fromkeys(known))
        for keyword in _BY_FEATURE:
            for key in given if isinstance(given := getattr(self, keyword), Mapping) else ():
                if key not in known:
                    raise DataError(
                        f"{keyword} has the key {key!r}, which is no feature of this model.{_hint(key, known)} "
                        f"Use any of {', '.join(map(repr, known[:30]))}."
                    )

    @property
    def _margin_names(self) -> list[Any]:
        if isinstance(self.margins, Mapping):
            return list(self.margins.values())
        return list(self.margins) if isinstance(self.margins, list | tuple) else [self.margins]

    def _check_copula(self) -> None:
        if self.features is not None:
            self.features = list(self.features) if isinstance(self.features, list | tuple) else [self.features]
            if self.copula not in ONE_SIDED:
                raise ValueError(f"The {self.copula} copula has one set of features. Leave features out.")
            allowed = _PARAMETERISATIONS[self.copula]
            if sorted(map(str, self.features)) not in map(sorted, allowed):
                listed = " or ".join(map(repr, allowed))
                raise ValueError(f"features of the {self.copula} copula must be {listed}, not {self.features!r}.")
        if self.rotation not in (0, 90, 180, 270):
            raise ValueError(f"rotation must be 0, 90, 180 or 270, not {self.rotation!r}.")
        if self.rotation and self.copula not in ONE_SIDED:
            raise ValueError(f"The {self.copula} copula takes dependence of either sign. Leave rotation out.")
        if isinstance(self.factors, bool) or not isinstance(self.factors, numbers.Integral) or self.factors < 1:
            raise ValueError(f"factors must be a whole number, 1 or more, not {self.factors!r}.")
        if self.factors > 1 and self.copula in ONE_SIDED:
            raise ValueError(f"The {self.copula} copula has no factors. Use 'factor_gaussian' or 'factor_student_t'.")
        self.rotation, self.factors = int(self.rotation), int(self.factors)


def _columns(given: Any) -> list[Hashable] | None:
    if given is None:
        return None
    if isinstance(given, pd.DataFrame) or getattr(given, "ndim", 1) > 1:
        raise ValueError("covariates names columns of x. Pass the values themselves to fit, as x.")
    given = given.tolist() if isinstance(given, torch.Tensor) else given
    labels = given if pd.api.types.is_list_like(given) else [given]
    # A saved fit gives the tuples of a MultiIndex back as lists.
    return [tuple(each) if isinstance(each, list) else plain_label(each) for each in labels]


def _basis(given: Any) -> Any:
    if not isinstance(given, nn.Module):
        _require_one_of("basis", given, _BASES, " or a torch.nn.Module")
    return given


def _belief(given: Any) -> list[float]:
    pair = isinstance(given, list | tuple) and len(given) == 2
    if not (pair and isinstance(given[0], numbers.Real) and math.isfinite(given[0]) and _is_positive(given[1])):
        raise ValueError(f"Each belief must be a mean and a positive variance, not {given!r}.")
    return [float(each) for each in given]


def _scale(given: Any) -> float:
    if not _is_positive(given):
        raise ValueError(f"slope_scale must be a positive number, not {given!r}.")
    return float(given)


def _precision(given: Any) -> Any:
    if given is None or (isinstance(given, str) and given == "covariates"):
        return given
    matrix = np.zeros(0) if isinstance(given, str) else np.asarray(given, dtype=float)
    square = matrix.ndim == 2 and matrix.shape == matrix.T.shape and np.isfinite(matrix).all()
    if not (square and np.allclose(matrix, matrix.T) and (np.linalg.eigvalsh(matrix) > 0).all()):
        raise ValueError(
            f"slope_precision must be 'covariates' or a symmetric positive definite matrix, not {given!r}."
        )
    return matrix.tolist()


def _is_positive(given: Any) -> bool:
    return isinstance(given, numbers.Real) and 0 < float(given) < math.inf


def _require_one_of(keyword: str, given: Any, names: Sequence[str], other: str = "") -> None:
    if not isinstance(given, str) or given not in names:
        listed = ", ".join(map(repr, names))
        raise ValueError(f"{keyword} must be one of {listed}{other}, not {given!r}.{_hint(given, names)}")


def _hint(given: Any, names: Sequence[str]) -> str:
    close = difflib.get_close_matches(str(given).lower(), names, n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
