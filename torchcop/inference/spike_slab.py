"""Priors that put coefficients at exactly zero, and the Gaussian algebra of leaving them in or out."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


class Spikes:
    r"""The point masses of a spike-and-slab prior. A group of coefficients is left out exactly when it is zero.

    The included set :math:`A` has the prior :math:`N(m_A, Q_{AA}^{-1})`, with :math:`m = 0` in every group. The smooth
    log density that goes with it holds only the exponent, and the constant is here.

    Args:
        slab: :math:`Q`, of shape ``(..., n, n)``.
        groups: For each indicator, the positions of its coefficients. The others are always in.
        families: A label for each indicator. Its prior odds depend on how many others of its family are in.
        log_odds: ``(indicators, most others + 1)``, the log prior odds of being in given that count.

    Attributes:
        members: ``(indicators, longest group)``, the groups padded with copies of their first position.
        real: Of the same shape, and false for the padding.
        fellows: ``(indicators, indicators)``, with a one for two different indicators of a family.
        coupled: Whether the slab ties any group to other coefficients.
    """

    def __init__(self, slab: Tensor, groups: Sequence[Sequence[int]], families: Sequence[int], log_odds: Tensor):
        self.slab, self.log_odds, self.count = slab, log_odds, len(groups)
        longest, device = max(map(len, groups), default=1), slab.device
        padded = [[*each, *[each[0]] * (longest - len(each))] for each in groups]
        self.members = torch.tensor(padded, dtype=torch.long, device=device).view(-1, longest)
        lengths = torch.tensor([len(each) for each in groups], device=device)
        self.real = torch.arange(longest, device=device) < lengths[:, None]
        labels = torch.tensor(families, device=device)
        self.fellows = (labels[:, None] == labels).to(slab).fill_diagonal_(0)
        self._spread = slab.new_zeros(self.count, slab.shape[-1]).scatter_(-1, self.members, 1.0)
        self.coupled = bool((self._spread @ slab.abs() * (1 - self._spread)).any())

    def indicators(self, position: Tensor) -> Tensor:
        """Ones and zeros ``(..., indicators)``, from positions ``(..., n)``."""
        return (position[..., self.members[:, 0]] != 0).to(position)

    def included(self, indicators: Tensor) -> Tensor:
        """A mask ``(..., n)`` of the coefficients that are in."""
        return (1 - indicators) @ self._spread == 0

    def odds_given(self, others: Tensor) -> Tensor:
        """Each indicator's entry of ``log_odds``, from counts ``(..., indicators)``."""
        return self.log_odds.expand(*others.shape, -1).gather(-1, others.long().unsqueeze(-1)).squeeze(-1)

    def log_mass(self, indicators: Tensor) -> Tensor:
        """The log prior mass of a model over that of the emptiest, plus the log of its slab's constant."""
        included = self.included(indicators)
        constants = restrict(self.slab, included).diagonal(dim1=-2, dim2=-1).log() - math.log(2 * math.pi) / 2
        odds = self.odds_given(indicators @ self.fellows.triu())
        return (indicators * odds).sum(-1) + (constants * included).sum(-1)


def restrict(precision: Tensor, included: Tensor) -> Tensor:
    """The Cholesky factor of a precision matrix ``(..., n, n)`` with the identity's rows for what is left out."""
    return torch.linalg.cholesky_ex(_masked(precision, included))[0]


def _masked(matrix: Tensor, kept: Tensor) -> Tensor:
    identity = torch.eye(kept.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.where(kept.unsqueeze(-1) & kept.unsqueeze(-2), matrix, identity)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


class Tableau:
    r"""A precision matrix :math:`P` after the sweep operator has been applied to the included set :math:`A`.

    Its blocks are :math:`-P_{AA}^{-1}`, the regressions of the other coordinates on :math:`A`, and their residual
    precision. So the evidence for every change of one indicator is read off it, and making one costs :math:`n^2`.

    Args:
        precision: Broadcasts to ``(..., n, n)``.
        included: Shape ``(..., n)``.

    Attributes:
        outside: ``(..., n)``, with a one for each coordinate that is left out.
    """

    def __init__(self, precision: Tensor, included: Tensor) -> None:
        inside = included.to(precision)
        self.outside = 1 - inside
        covariance = torch.cholesky_inverse(restrict(precision, included)) * inside.unsqueeze(-1)
        rows = self.outside.unsqueeze(-1) * precision
        lifted = torch.diag_embed(inside) - rows
        self.matrix = rows * self.outside.unsqueeze(-2) - lifted @ covariance @ lifted.mT

    def solve(self, vector: Tensor) -> Tensor:
        r""":math:`P_{AA}^{-1} b_A` on the included coordinates, and what that leaves of :math:`b` on the others."""
        rest = vector * self.outside
        return rest - times(self.matrix, vector - rest)

    def sweep(self, at: Tensor, direction: Tensor, solved: Tensor) -> Tensor:
        """Take the coordinates ``at``, ``(..., 1)``, in (1) or out (-1) or neither (0), and update ``solved``."""
        lines = at.unsqueeze(-1).expand(*at.shape, solved.shape[-1])
        row, moves = self.matrix.gather(-2, lines).squeeze(-2), direction != 0
        pivot, own = row.gather(-1, at), solved.gather(-1, at)
        scaled = row * (moves / pivot)
        self.matrix.addcmul_(scaled.unsqueeze(-1), row.unsqueeze(-2), value=-1)
        # Written in, since folding them into the update would cancel their digits under a large pivot.
        line = torch.where(moves, (direction * scaled).scatter_(-1, at, -1 / pivot), row).unsqueeze(-2)
        self.matrix.scatter_(-2, lines, line).scatter_(-1, lines.mT, line.mT)
        self.outside = self.outside.scatter_add(-1, at, -direction)
        return (solved - scaled * own).scatter_(-1, at, torch.where(moves, direction * own / pivot, own))


class Selection:
    """The indicators of a batch of chains, in a Gaussian regression whose coefficients are integrated out.

    Args:
        precision: The coefficients' precision :math:`P`, which broadcasts to ``(..., n, n)``.
        spikes: Their prior.
        position: ``(..., n)``, whose zeros give the first indicators.
        pairs: ``(count, 2)``, two different indicators in each row, which are also offered to flip at once.
    """

    def __init__(self, precision: Tensor, spikes: Spikes, position: Tensor, pairs: Tensor | None = None) -> None:
        self.spikes, self.pairs, included = spikes, pairs, spikes.included(spikes.indicators(position))
        self.tableau = Tableau(precision, included)
        # A group's share of the slab's constant depends on what else is in only if the slab ties them.
        self._slab = Tableau(spikes.slab, included) if spikes.coupled else None
        self._own = _pivots(spikes.slab, position, spikes.members, spikes.real)[1]
        self._members, self._real = spikes.members, spikes.real
        if pairs is not None:
            self._members = torch.cat([spikes.members.repeat(1, 2), spikes.members[pairs].flatten(1)])
            alone = torch.cat([spikes.real, torch.zeros_like(spikes.real)], 1)
            self._real = torch.cat([alone, spikes.real[pairs].flatten(1)])

    def scan(self, linear: Tensor, sharpness: Tensor | float = 1.0, share: float = 1.0, least: float = 0.0) -> None:
        r"""Offer each indicator, and each pair, a Metropolis flip in random order. The result is reversible.

        A refusal changes nothing, so each pass of the loop goes straight to the next accepted flip.

        Args:
            linear: :math:`b` in the smooth density :math:`\exp(c (b'x - x'Px / 2))`.
            sharpness: :math:`c`, of shape ``(..., 1)``.
            share: The chance that a flip is offered at all.
            least: Flips are passed over unless they span this much of :math:`b_A' P_{AA}^{-1} b_A`, a squared z score.
        """
        if not self.spikes.count:
            return
        tableau, solved = self.tableau, self.tableau.solve(linear)
        turn, chance = solved.new_empty(2, *solved.shape[:-1], len(self._members)).uniform_()
        turn, threshold = turn.masked_fill(turn > share, torch.inf), chance.log()
        sharpness = sharpness * torch.ones_like(solved[..., :1])
        while True:
            log_ratio, span = self._weigh(solved, sharpness)
            now, which = torch.where((log_ratio > threshold) & (span >= least), turn, torch.inf).min(-1)
            flips = now < torch.inf
            if not flips.any():
                return
            turn, members = turn.masked_fill(turn <= now.unsqueeze(-1), torch.inf), self._members[which]
            directions = self._real[which] * flips.unsqueeze(-1) * (2 * tableau.outside.gather(-1, members) - 1)
            for at, direction in zip(members.split(1, -1), directions.split(1, -1), strict=True):
                if self._slab is not None:
                    self._slab.sweep(at, direction, solved)
                solved = tableau.sweep(at, direction, solved)

    def _weigh(self, solved: Tensor, sharpness: Tensor) -> tuple[Tensor, Tensor]:
        """Each flip's log ratio of posterior masses, and its span, which is the same from both its ends."""
        spikes, outside = self.spikes, self.tableau.outside[..., self.spikes.members[:, 0]]
        sign, others = 2 * outside - 1, (1 - outside) @ spikes.fellows

        def evidence(members: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
            fit, log_size = _pivots(self.tableau.matrix, solved, members, real)
            if self._slab is not None:
                log_size = log_size - _pivots(self._slab.matrix, solved, members, real)[1]
            return fit, (sharpness * fit - log_size) / 2

        constant = ((0 if spikes.coupled else self._own) - sharpness.log() * spikes.real.sum(-1)) / 2
        prior = sign * (constant + spikes.odds_given(others))
        fit, log_ratio = evidence(spikes.members, spikes.real)
        if self.pairs is None:
            return log_ratio + prior, fit.abs()
        first, second = self.pairs.T
        later = others[..., second] + sign[..., first] * spikes.fellows[first, second]
        both = prior[..., first] + sign[..., second] * (constant[..., second] + spikes.log_odds[second, later.long()])
        joint_fit, joint = evidence(self._members[spikes.count :], self._real[spikes.count :])
        corners = torch.stack([torch.zeros_like(joint_fit), fit[..., first], fit[..., second], joint_fit])
        spans = fit.abs(), corners.amax(0) - corners.amin(0)
        return torch.cat([log_ratio + prior, joint + both], -1), torch.cat(spans, -1)


def _pivots(matrix: Tensor, vector: Tensor, members: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    r""":math:`u' S^{-1} u` and :math:`\log |\det S|`, for the parts of ``vector`` and ``matrix`` in each row."""
    part, diagonal = vector[..., members], matrix.diagonal(dim1=-2, dim2=-1)[..., members]
    # Batched factorisations are slow on tiny matrices, and these two sizes are the usual ones.
    if members.shape[1] == 1:
        return (part.square() / diagonal).squeeze(-1), diagonal.abs().log().squeeze(-1)
    if members.shape[1] == 2 and real.all():
        (u, v), (a, c), b = part.unbind(-1), diagonal.unbind(-1), matrix[..., members[:, 0], members[:, 1]]
        determinant = a * c - b * b
        return (c * u * u - 2 * b * u * v + a * v * v) / determinant, determinant.abs().log()
    blocks = _masked(matrix[..., members[:, :, None], members[:, None]], real)
    factors, order, _ = torch.linalg.lu_factor_ex(blocks)
    solution = torch.linalg.lu_solve(factors, order, (part * real).unsqueeze(-1)).squeeze(-1)
    return (part * solution).sum(-1), factors.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
