"""Selection in a vine: each pair copula is its family's, or independence (Smith 2013, section 3.3)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas import Copula, GaussianCopula, IndependenceCopula
from torchcop.copulas.point import Point
from torchcop.inference.diagnostics import Samples
from torchcop.models._families.selection_base import SelectingFamily
from torchcop.models._families.vine import VineFamily
from torchcop.special import Probability

# Free numbers at which a family is independence, where they are not all minus infinity. A t pair never is: it has no
# correlation there, and its df is the prior's mean.
_INDEPENDENCE = {
    "gaussian": [0.0],
    "student_t": [0.0, math.log(20)],
    "frank": [0.0],
    "frank_180": [0.0],
    "gumbel_mixture": [-math.inf, 0.0, -math.inf, 0.0, 0.0],
}


class VineSelection(SelectingFamily):
    """Every edge that has parameters has an indicator. One that is out reports the parameters of independence."""

    base: VineFamily
    prior = "semi_partial"

    def __init__(self, base: VineFamily) -> None:
        self._selected = [at for at, each in enumerate(base.families) if each.size]
        if not self._selected:
            raise ValueError("Every pair copula of this vine is independence, so there is nothing to select.")
        super().__init__(base, [edge for edge, at in enumerate(self._selected) for _ in range(base.families[at].size)])

    def log_slabs(self, free: Tensor) -> Tensor:
        base, parts = self.base, self.base._parts(self.split(free)[0])
        terms = torch.cat([base._kinds[name].log_prior(part) for name, part in parts.items()], -1)
        places = {at: place for place, at in enumerate(at for edges in base._edges.values() for at in edges)}
        return terms[..., [places[at] for at in self._selected]]

    def start(self, scores: Tensor) -> Tensor:
        return self.complete(self.base.start(scores))

    def report(self, free: Tensor) -> Samples:
        numbers, inclusion = self.split(free)
        neutral = [x for each in self.base.families for x in _INDEPENDENCE.get(each.name, [-math.inf] * each.size)]
        own, independent = self.base.report(numbers), self.base.report(numbers.new_tensor(neutral))
        independent["kendall_tau"] = numbers.new_zeros(())
        return self._where_included(inclusion, own, independent) | {"inclusion": inclusion}

    def build(self, reported: Mapping[str, Tensor]) -> Copula:
        # A family may not be defined at independence, so edges that are out get parameters that are never used.
        inclusion = reported["inclusion"]
        unused = self.base.report(inclusion.new_zeros(self.numbers))
        vine: Any = self.base.build(self._where_included(inclusion, {name: reported[name] for name in unused}, unused))
        return self._switch([pair for tree in vine.pairs for pair in tree], inclusion)

    def copula(self, free: Tensor) -> Copula:
        numbers, inclusion = self.split(free)
        return self._switch(self.base.pair_copulas(numbers), inclusion)

    def axes(self, names: Sequence[str]) -> dict[str, dict[str, list[Any]]]:
        labels = self.base.edge_labels(names)
        axis = "edge" if self.edges == len(labels) else "inclusion_edge"
        return self.base.axes(names) | {"inclusion": {axis: [labels[at] for at in self._selected]}}

    def shown(self) -> dict[str, Tensor]:
        return self.base.shown()

    def _where_included(self, inclusion: Tensor, own: Samples, others: Samples) -> Samples:
        included = inclusion.new_zeros(*inclusion.shape[:-1], len(self.base.families))
        included[..., self._selected] = inclusion
        return {
            name: each.where(included[..., self.base._holders[name]] > 0, others[name]) for name, each in own.items()
        }

    def _switch(self, pairs: list[Copula], inclusion: Tensor) -> Copula:
        shares = [0.5] * self.edges
        if inclusion.is_cpu and not inclusion.requires_grad:
            shares = inclusion.detach().reshape(-1, self.edges).mean(0).tolist()
        for at, on, share in zip(self._selected, inclusion.unbind(-1), shares, strict=True):
            if share < 1:
                pairs[at] = Switched(pairs[at], on) if share else IndependenceCopula(validate_args=False)
        return self.base.join(pairs)._to(inclusion.dtype, inclusion.device).expand(inclusion.shape[:-1])


class Switched(Copula):
    """A pair copula where ``on`` is 1, and independence where it is 0.

    The gradient in ``on`` is that of a straight line between the two, which is what a guide for the indicators needs.
    """

    arg_constraints = {"on": constraints.boolean}
    base: Copula
    on: Tensor

    def __init__(self, base: Copula, on: Tensor) -> None:
        super().__init__(2, {"on": on}, {"base": base}, validate_args=False)

    def _log_prob(self, u: Point) -> Tensor:
        return self.on * self.base._log_prob(u)

    def _log_cdf(self, u: Point) -> Tensor:
        return torch.where(self.on > 0, self.base._log_cdf(u), u.log.sum(-1))

    def _h(self, u: Probability, known: Probability, given: int) -> Probability:
        return self._either(self.base._h(u, known, given), u)

    def _h_inverse(self, w: Probability, known: Probability, given: int) -> Probability:
        return self._either(self.base._h_inverse(w, known, given), w)

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        return self.on * self.base._kendall_tau(i, j)

    def _spearman_rho(self, i: int, j: int) -> Tensor:
        return self.on * self.base._spearman_rho(i, j)

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        lower, upper = self.base._tail_dependence(i, j)
        return self.on * lower, self.on * upper

    def _either(self, own: Probability, plain: Probability) -> Probability:
        on = self.on > 0
        if not (self.on.requires_grad or isinstance(self.base, GaussianCopula)):
            return Probability.from_logs(
                own.log.where(on, plain.log), own.log_complement.where(on, plain.log_complement)
            )
        score = own.normal_score.where(on, plain.normal_score)
        if self.on.requires_grad:
            change = (own.normal_score - plain.normal_score).detach().nan_to_num(0.0, 0.0, 0.0)
            score = score + (self.on - self.on.detach()) * change
        return Probability.from_normal_score(score)
