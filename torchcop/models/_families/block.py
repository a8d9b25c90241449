"""The Gaussian and t families whose correlations are equal within and between groups of columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcop.copulas import BlockEquicorrelationCopula, Copula
from torchcop.inference.diagnostics import Samples
from torchcop.models._families import _priors
from torchcop.models._families._start import rough_correlation, rough_free_df, unit_diagonal
from torchcop.models._families.base import Family
from torchcop.models._families.correlation import CORRELATION_PRIORS, multiply_out

BLOCK = ("block_gaussian", "block_student_t")


class BlockFamily(Family):
    r"""The matrix is positive definite exactly when the covariance of the groups' means is, with variances under 1.

    ``free`` holds the correlation matrix of those means, under ``prior``; then the logit of each one's variance
    :math:`(1 + (n - 1) \rho) / n`, for groups of :math:`n > 1` columns; then any ``df``'s. The prior makes the
    correlation :math:`\rho` within a group uniform over all that it can be.
    """

    def __init__(self, name: str, groups: Sequence[int], prior: str = "lkj") -> None:
        self.name, self.dim, self.groups, self.prior = name, len(groups), list(groups), prior
        self._counts = [self.groups.count(group) for group in range(max(groups) + 1)]
        self._wide = [group for group, count in enumerate(self._counts) if count > 1]
        self._means = CORRELATION_PRIORS[prior if len(self._counts) > 1 else "lkj"](len(self._counts))
        self._sizes = [self._means.size, len(self._wide), int(name == "block_student_t")]
        self.size = sum(self._sizes)

    def log_prior(self, free: Tensor) -> Tensor:
        means, variances, df = free.split(self._sizes, -1)
        return self._means.log_prior(means) + _priors.log_logistic(variances).sum(-1) + _priors.log_df_prior(df).sum(-1)

    def sample_prior(self, shape: Sequence[int] = ()) -> Tensor:
        variances, df = ((*shape, size) for size in self._sizes[1:])
        parts = self._means.sample_prior(shape), _priors.sample_logistic(variances), _priors.sample_df_prior(df)
        return torch.cat(parts, -1)

    def start(self, scores: Tensor) -> Tensor:
        correlation = rough_correlation(scores)
        averages = torch.nn.functional.one_hot(torch.tensor(self.groups)).to(correlation)
        averages = averages / averages.sum(0)
        covariance = averages.mT @ correlation @ averages
        free = torch.cat([self._means.free_of(unit_diagonal(covariance)), covariance.diagonal()[self._wide].logit()])
        if self._sizes[2]:
            matrix = self._matrix(free)
            df = rough_free_df(scores, lambda df: self.build({"df": df, "block_correlation": matrix}))
            free = torch.cat([free, df])
        return free.to(scores.dtype)

    def report(self, free: Tensor) -> Samples:
        df = {"df": _priors.degrees_of_freedom(free[..., -1])} if self._sizes[2] else {}
        return {"block_correlation": self._matrix(free)} | df

    def build(self, reported: Mapping[str, Tensor]) -> Copula:
        df = reported["df"] if self._sizes[2] else None
        return BlockEquicorrelationCopula(reported["block_correlation"], df=df, labels=self.groups, validate_args=False)

    def axes(self, names: Sequence[str]) -> dict[str, dict[str, list[Any]]]:
        codes = range(len(self._counts))
        return {"block_correlation": {"group": list(codes), "other_group": list(codes)}}

    def shown(self) -> dict[str, Tensor]:
        wide = (torch.tensor(self._counts) > 1).diag()
        return {"block_correlation": torch.ones_like(wide).triu(1) | wide}

    def to_json(self) -> dict[str, Any]:
        return {"name": self.name, "dim": self.dim, "prior": self.prior, "groups": self.groups}

    def _matrix(self, free: Tensor) -> Tensor:
        means, logits = free[..., : sum(self._sizes[:2])].split(self._sizes[:2], -1)
        wide, counts = torch.tensor(self._wide, dtype=torch.long).to(free.device), free.new_tensor(self._counts)
        variances = free.new_ones(*free.shape[:-1], len(counts)).index_copy(-1, wide, logits.sigmoid())
        scales = variances.sqrt()
        covariance = multiply_out(self._means.scale_tril(means)) * (scales.unsqueeze(-1) * scales.unsqueeze(-2))
        return covariance - ((1 - variances) / (counts - 1).clamp(min=1)).diag_embed()
