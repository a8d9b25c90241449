"""A first estimate of the parameters, so that no model needs to supply one."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from torch import Tensor

from torchcop.models.state_space import _filter

if TYPE_CHECKING:
    from torchcop.models.state_space.model import StateSpace

_ROWS, _PARTICLES, _BEST = 200, 32, 5


def best_of(model: StateSpace, free: Tensor) -> Tensor:
    """The median of those ``free`` parameters ``(count, size)`` that best explain the fullest stretch of the series."""
    equations, p = model._equations, model.derive(model._free_parameters(free).constrain(free))
    length = min(model.rows, _ROWS)
    first = int((~model.observed["missing"][:, 0]).unfold(0, length, 1).sum(-1).argmax())
    intervals = model.fitted_margins.cells(model.observed)[0].rows(slice(first, first + length))
    cells, log_margin = _filter.cells_of(equations.margin(p), intervals)
    terms = _filter.run(equations, p, equations.draw_start(p, _PARTICLES), cells)[0] - log_margin
    return free[terms.sum(-1).nan_to_num(-math.inf).topk(_BEST).indices].median(0).values
