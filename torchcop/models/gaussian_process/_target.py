"""The posterior of a process's free numbers, exact or with inducing points."""

import math

import torch
from torch import Tensor, nn

from torchcop.inference.maximize import Maximum
from torchcop.models.base import Batch
from torchcop.models.gaussian_process import _exact, _inducing
from torchcop.models.gaussian_process._guide import Start
from torchcop.models.gaussian_process._kernel import Covariance, Process
from torchcop.models.gaussian_process._library import NoFactorError
from torchcop.models.gaussian_process._prior import Prior
from torchcop.models.gaussian_process._rows import first_rows
from torchcop.models.gaussian_process._search import Peak, climb, find_peaks, laplace_root

Conditional = _exact.Conditional | _inducing.Conditional

_PILOT_ROWS, _ROWS_FOR_WIDTH = 800, 4096
_ROUGH_SD = 0.05
_BUDGET = 3e11  # Floating-point operations, or about fifteen seconds of one core.


class Target(nn.Module):
    """The process, its prior and its inducing points. The rows that it is given are in a random order.

    Args:
        process: The kernel and the noise.
        most_points: A limit on the inducing points, or None for the exact process.
    """

    prior: Prior
    points: Tensor | None

    def __init__(self, process: Process, most_points: int | None) -> None:
        super().__init__()
        self.process, self.most_points = process, most_points
        self.peaks: list[Peak] = []
        self.register_buffer("points", None, persistent=False)

    def condition(self, values: Tensor, batch: Batch) -> Conditional:
        covariance = Covariance(self.process, values)
        if self.points is None:
            return _exact.Conditional(covariance, batch["x"], batch["score"])
        return _inducing.Conditional(covariance, batch["x"], batch["score"], self.points)

    def log_likelihood(self, free: Tensor, batch: Batch) -> Tensor:
        """The log density of the normal scores. It is minus infinity where the kernel's matrix has no factor."""
        covariance = Covariance(self.process, self.process.constrain(free))
        try:
            if self.points is None:
                return _exact.log_density(covariance, batch["x"], batch["score"])
            return _inducing.Conditional(covariance, batch["x"], batch["score"], self.points).log_density
        except NoFactorError:
            return 0 * free.sum() - math.inf

    def log_posterior(self, free: Tensor, batch: Batch, weight: float = 1.0) -> Tensor:
        return self.prior.log_density(self.process, free) + weight * self.log_likelihood(free, batch)

    def affordable(self, rows: int) -> int:
        """How many evaluations of the likelihood a stage of the fit can spend."""
        size = rows if self.points is None else len(self.points)
        return int(_BUDGET / (rows * size * (size / 3 + 100 if self.points is None else 3 * size + 300)))

    @torch.no_grad()
    def unexplained(self, free: Tensor, batch: Batch) -> float:
        """The mean share of a row's own variance that is there only for want of inducing points."""
        values, some = self.process.constrain(free.to(batch["x"])), first_rows(batch, _ROWS_FOR_WIDTH)
        conditional = self.condition(values, first_rows(some, 1))
        assert isinstance(conditional, _inducing.Conditional)
        return conditional.unexplained(some["x"])

    def peak(self, batch: Batch, start: Tensor | None = None) -> Maximum:
        """Of the posterior, by default from the best of the prior's starting places."""
        start = self._best_start(batch) if start is None else start
        return climb(lambda free: self.log_posterior(free, batch), start, torch.diag(torch.full_like(start, 0.5)))

    def begin(self, batch: Batch, trains_weights: bool) -> Start:
        """Where inference starts: at the peak if the process is exact and has no weights, and otherwise near it."""
        if self.most_points is None and not trains_weights:
            return self._laplace(self.peak(batch), batch)
        # What suits an untrained network is a short length scale, under which it learns single rows and no trend.
        centre = self.prior.centre if trains_weights else self.peak(first_rows(batch, _PILOT_ROWS)).position
        if self.most_points is not None:
            self.points = first_rows(batch, self.most_points)["x"] if trains_weights else self._choose(centre, batch)
        return Start(centre, torch.diag(torch.full_like(centre, _ROUGH_SD)), torch.ones_like(centre))

    def settle(self, centre: Tensor, batch: Batch) -> Start:
        """Choose the inducing points for the kernel as it now is, and find the peak on all the rows."""
        if self.most_points is not None:
            self.points = self._choose(centre, batch)
        some = first_rows(batch, _ROWS_FOR_WIDTH)
        root = laplace_root(lambda free: self.log_posterior(free, some, len(batch["x"]) / len(some["x"])), centre)
        while True:
            top = climb(lambda free: self.log_posterior(free, batch), centre, root, tolerance=1e-3)
            centre = top.position
            if self.points is None or len(self.points) == self.most_points:
                break
            # Few points explained the kernel at the start. At the peak it may be rougher, and need more.
            if len(points := self._choose(centre, batch)) < 1.25 * len(self.points):
                break
            self.points = points
        return self._laplace(top, batch)

    @torch.no_grad()
    def _best_start(self, batch: Batch) -> Tensor:
        starts = self.prior.starts()
        heights = torch.stack([self.log_posterior(each, batch) for each in starts])
        if not heights.isfinite().any():
            raise ValueError("The kernel's starting values have no density under its priors, or give no covariance.")
        return starts[heights.where(heights.isfinite(), -math.inf).argmax()]

    def _choose(self, free: Tensor, batch: Batch) -> Tensor:
        assert self.most_points is not None
        return _inducing.choose(Covariance(self.process, self.process.constrain(free)), batch["x"], self.most_points)

    def _laplace(self, top: Maximum, batch: Batch) -> Start:
        hops = min(self.affordable(len(batch["x"])) // 250, max(3 * len(top.position) - 7, 1), 16)
        self.peaks = find_peaks(lambda free: self.log_posterior(free, batch), top, hops)
        return Start(self.peaks[0].centre, self.peaks[0].root, self.peaks[0].root.norm(dim=-1))
