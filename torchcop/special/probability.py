"""Probabilities that keep their precision in both tails."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchcop.special._host import known_to_hold
from torchcop.special._ranges import known_within
from torchcop.special.logspace import log1mexp
from torchcop.special.normal import log_ndtr, lower_normal_score, ndtr, ndtri

# A view's name, and whether it describes 1 - p rather than p.
_Key = tuple[str, bool]


class Probability:
    r"""A tensor of probabilities, seen as :math:`p`, :math:`\log p`, :math:`\log(1-p)` or :math:`\Phi^{-1}(p)`.

    A float cannot tell :math:`1 - 10^{-20}` from 1, nor :math:`e^{-1000}` from 0. This type remembers the form it was
    given, and derives each other view from that on first use. Views are differentiable and cached, so like any other
    intermediate result a ``Probability`` that needs gradients serves for one backward pass.

    Nothing is clamped. A ``value`` of exactly 0 or 1 counts as the nearest float inside the interval in the other three
    views, which are then finite and have zero gradient. A value outside the interval gives NaN. Logarithms and normal
    scores are taken as they are, infinite ones included.

    Args:
        value: Floating-point numbers in :math:`[0, 1]`, of any shape.
    """

    __slots__ = ("_flipped", "_given", "_views")

    def __init__(self, value: Tensor) -> None:
        self._given: dict[_Key, Tensor] = {("value", False): value}
        self._views = dict(self._given)
        self._flipped = False

    @classmethod
    def from_log(cls, log: Tensor) -> Probability:
        r"""From :math:`\log p`."""
        return cls._from_views({("log", False): log})

    @classmethod
    def from_log_complement(cls, log_complement: Tensor) -> Probability:
        r"""From :math:`\log(1 - p)`."""
        return cls._from_views({("log", True): log_complement})

    @classmethod
    def from_logs(cls, log: Tensor, log_complement: Tensor) -> Probability:
        r"""From :math:`\log p` and :math:`\log(1 - p)`, which must agree. They are broadcast."""
        if log.shape != log_complement.shape:
            log, log_complement = torch.broadcast_tensors(log, log_complement)
        return cls._from_views({("log", False): log, ("log", True): log_complement})

    @classmethod
    def from_tail(cls, log_tail: Tensor, upper: Tensor) -> Probability:
        r"""From a tensor that holds :math:`\log(1 - p)` where ``upper`` is true, and :math:`\log p` elsewhere."""
        rest = log1mexp(log_tail)
        return cls.from_logs(torch.where(upper, rest, log_tail), torch.where(upper, log_tail, rest))

    @classmethod
    def from_normal_score(cls, z: Tensor) -> Probability:
        r"""From :math:`z = \Phi^{-1}(p)`."""
        return cls._from_views({("score", False): z})

    @property
    def value(self) -> Tensor:
        """:math:`p`."""
        return self._view("value", self._flipped)

    @property
    def log(self) -> Tensor:
        r""":math:`\log p`."""
        return self._view("log", self._flipped)

    @property
    def log_complement(self) -> Tensor:
        r""":math:`\log(1 - p)`."""
        return self._view("log", not self._flipped)

    @property
    def normal_score(self) -> Tensor:
        r""":math:`\Phi^{-1}(p)`."""
        return self._view("score", self._flipped)

    def complement(self) -> Probability:
        """:math:`1 - p`, at no cost and with no rounding. The two share their cache."""
        return self._from_views(self._given, self._views, not self._flipped)

    def smaller_tail(self) -> tuple[Tensor, Tensor]:
        r""":math:`\log \min(p, 1 - p)`, and whether that is the upper tail: the arguments of :meth:`from_tail`."""
        upper = self.log > self.log_complement
        return torch.where(upper, self.log_complement, self.log), upper

    def with_ends(self, zero: Tensor, one: Tensor) -> Probability:
        """A copy that is exactly 0 where ``zero`` is true and 1 where ``one`` is. The masks broadcast to its shape."""
        if ("score", False) in self._given:
            return self.from_normal_score(self.normal_score.masked_fill(zero, -math.inf).masked_fill(one, math.inf))
        if ("value", False) in self._given and ("log", False) not in self._given:
            zero, one = (one, zero) if self._flipped else (zero, one)
            value = self._source.masked_fill(zero, 0.0).masked_fill(one, 1.0)
            return self._from_views({("value", False): value}, flipped=self._flipped)
        return self.from_logs(
            self.log.masked_fill(zero, -math.inf).masked_fill(one, 0.0),
            self.log_complement.masked_fill(zero, 0.0).masked_fill(one, -math.inf),
        )

    def finite(self) -> Probability:
        """A copy in which an infinite logarithm or normal score counts as a ``value`` of exactly 0 or 1 does."""
        if ("value", False) in self._given:
            return self
        # A logarithm given alone must also be under 0, or the other one is infinite.
        largest = torch.finfo(self.dtype).max
        highest = 0 if len(self._given) == 2 else -1 / largest
        if ("score", False) in self._given:
            zero, one = self.normal_score == -math.inf, self.normal_score == math.inf
            names = {("score", False): "normal_score"}
        elif all(known_within(log, -largest, highest) for log in self._given.values()):
            return self
        else:
            zero, one = self.log == -math.inf, self.log_complement == -math.inf
            names = {("log", False): "log", ("log", True): "log_complement"}
        at_end = zero | one
        if known_to_hold(~at_end):
            return self
        ends = Probability(one.to(self.dtype))
        given = {key: torch.where(at_end, getattr(ends, name), getattr(self, name)) for key, name in names.items()}
        inside = self._from_views(given)
        values = {
            ("value", False): torch.where(at_end, ends.value, inside.value),
            ("value", True): torch.where(at_end, 1 - ends.value, inside.complement().value),
        }
        return self._from_views(given | values)

    @property
    def shape(self) -> torch.Size:
        return self._source.shape

    @property
    def dtype(self) -> torch.dtype:
        return self._source.dtype

    @property
    def device(self) -> torch.device:
        return self._source.device

    def __getitem__(self, index: Any) -> Probability:
        """Index as a tensor would. Views that were already derived are kept."""
        views = {key: view[index] for key, view in self._views.items()}
        return self._from_views({key: views[key] for key in self._given}, views, self._flipped)

    def __repr__(self) -> str:
        return f"Probability({self.value!r})"

    @classmethod
    def _from_views(
        cls, given: dict[_Key, Tensor], views: dict[_Key, Tensor] | None = None, flipped: bool = False
    ) -> Probability:
        new = cls.__new__(cls)
        new._given, new._views, new._flipped = given, dict(given) if views is None else views, flipped
        return new

    @property
    def _source(self) -> Tensor:
        return next(iter(self._given.values()))

    def _view(self, name: str, upper: bool) -> Tensor:
        view = self._views.get((name, upper))
        if view is None:
            view = self._derive(name, upper)
            if torch.is_grad_enabled() or self._safe_to_cache_without_graph():
                self._views[name, upper] = view
        return view

    def _safe_to_cache_without_graph(self) -> bool:
        # A view first read under no_grad would otherwise cut the gradient of every later use.
        if torch.is_inference_mode_enabled():
            return self._source.is_inference()
        return not any(view.requires_grad for view in self._given.values())

    def _derive(self, name: str, upper: bool) -> Tensor:
        if name == "score" and upper:
            return -self._view("score", False)
        if ("score", False) in self._given:
            score = self._view("score", upper)
            return ndtr(score) if name == "value" else log_ndtr(score)
        if ("log", False) in self._given or ("log", True) in self._given:
            return self._derive_from_logs(name, upper)
        return self._derive_from_value(name, upper)

    def _derive_from_value(self, name: str, upper: bool) -> Tensor:
        value = self._given["value", False]
        if name == "value":
            return 1 - value
        if name == "inside":
            return move_inside(value)
        inside = self._view("inside", False)
        if name == "score":
            return ndtri(inside)
        return torch.log1p(-inside) if upper else inside.log()

    def _derive_from_logs(self, name: str, upper: bool) -> Tensor:
        if name == "log":
            return log1mexp(self._given["log", not upper])
        if name == "value":
            return self._view("log", upper).exp()
        log, log_complement = self._view("log", False), self._view("log", True)
        lower = log < log_complement
        score = lower_normal_score(torch.where(lower, log, log_complement))
        return torch.where(lower, score, -score)


def move_inside(value: Tensor) -> Tensor:
    """Replace exactly 0 and exactly 1 by the nearest floats between them. With neither, this may be ``value``."""
    limits = torch.finfo(value.dtype)
    if known_within(value, limits.tiny, 1 - limits.eps / 2):
        return value
    return value.masked_fill(value == 0, limits.tiny * limits.eps).masked_fill_(value == 1, 1 - limits.eps / 2)
