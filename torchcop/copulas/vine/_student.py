"""A t pair's density and h-functions together, which share their quantiles."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcop.copulas._laws import Student, _log_constant
from torchcop.copulas.point import Point
from torchcop.copulas.student_t import StudentTCopula
from torchcop.special import Probability
from torchcop.special.hyperbolic import is_moderate


def student_terms(
    pair: StudentTCopula, u: Point, sides: Sequence[int], density: bool
) -> tuple[list[Tensor], list[Probability]] | None:
    """The log density if asked for, and each side's cdf given the other. None where a quantile may overflow."""
    law, structure = pair._law_and_structure()
    assert isinstance(law, Student)
    matrix, shape = structure.pair(), torch.broadcast_shapes(u.batch_shape, pair.batch_shape)
    logs = (torch.stack([each.expand(shape) for each in u.columns(view)]) for view in ("log", "log_complement"))
    arcs = law.score(Probability.from_logs(*logs))
    if not is_moderate(arcs):
        return None
    scaled = arcs.sinh()
    spreads = scaled.square().log1p()
    # Each side's residual on the other, in units that make it t with one more degree of freedom.
    residuals = (scaled - matrix.rho * scaled.flip(0)) * (spreads.flip(0) / -2).exp() / matrix.residual
    terms = []
    if density:
        (first, second), half = spreads.unbind(), law.df / 2
        kernels = (half + 0.5) * second - first / 2 - (half + 1) * residuals[1].square().log1p()
        terms = [(_log_constant(half, 2) - matrix.residual.log() + kernels).to(law.dtype)]
    if not sides:
        return terms, []
    cdfs = law.probability((residuals if len(sides) == 2 else residuals[sides[0], None]).asinh(), 1)
    return terms, [Probability.from_logs(*each) for each in zip(cdfs.log, cdfs.log_complement, strict=True)]
