"""The choices of a ``Multivariate`` model's copula, checked before any data are seen."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from torchcop.copulas import VineStructure
from torchcop.models import _families

VINES = ("vine", "d_vine", "c_vine")
GROUPED = ("grouped_t", "block_gaussian", "block_student_t")
_SELECTION_PRIORS = (None, "semi_partial", "covariance_selection")


@dataclass(frozen=True)
class Options:
    """The keywords of ``Multivariate`` that shape its copula."""

    copula: str
    select: bool
    prior: str | None
    candidates: Sequence[str] | None
    criterion: str | None
    pair: Any
    structure: VineStructure | None
    truncation: int | None
    stepwise: bool | None
    factors: int
    groups: Sequence[Any] | Mapping[Any, Any] | None

    def __post_init__(self) -> None:
        _one_of("copula", self.copula, ("auto", "mixture", *VINES, *_families.NAMES))
        _one_of("prior", self.prior, (None, *_families.PRIORS, "covariance_selection"))
        _one_of("criterion", self.criterion, (None, "aic", "bic"))
        if self.candidates is not None:
            self._only("candidates", ("auto", "mixture"))
            if isinstance(self.candidates, str) or not self.candidates:
                raise ValueError(f"candidates must be a list of families, not {self.candidates!r}.")
            for name in self.candidates:
                _one_of("Each of candidates", name, (*VINES * (self.copula == "auto"), *_families.NAMES))
        for name in _flatten(self.pair):
            _one_of("pair", name, _families.PAIR_NAMES)
        for name in ("pair", "structure", "truncation", "stepwise"):
            if getattr(self, name) is not None:
                self._only(name, (*VINES, "auto"))
        for name, least in (("factors", 1), ("truncation", 1)):
            if (value := getattr(self, name)) is not None and not (isinstance(value, int) and value >= least):
                raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        if self.copula in GROUPED and self.groups is None:
            raise ValueError(f"copula={self.copula!r} needs groups=, with a label for each column.")
        if self.prior == "covariance_selection" and self.copula != "gaussian":
            raise ValueError("prior='covariance_selection' is for copula='gaussian'.")
        if self.select:
            self._only("select", ("gaussian", *VINES))
            _one_of("With select=True, prior", self.prior, _SELECTION_PRIORS)

    @property
    def selects(self) -> bool:
        return self.select or self.prior == "covariance_selection"

    def arguments(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        if self.structure is not None:
            given["structure"] = [[[a, b, list(rest)] for a, b, rest in tree] for tree in self.structure.trees]
        return given

    def _only(self, keyword: str, copulas: Sequence[str]) -> None:
        if self.copula not in copulas:
            raise ValueError(f"{keyword} is for copula={' or '.join(map(repr, copulas))}, not {self.copula!r}.")


def _one_of(what: str, value: Any, allowed: Sequence[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in allowed:
        names = [each for each in allowed if each is not None]
        close = difflib.get_close_matches(str(value).lower(), names, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"{what} must be one of {', '.join(map(repr, names))}, not {value!r}.{hint}")


def _flatten(names: Any) -> list[Any]:
    if isinstance(names, list | tuple):
        return [name for each in names for name in _flatten(each)]
    return [] if names is None else [names]
