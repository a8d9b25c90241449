"""The families with a free correlation matrix: Gaussian, t, grouped t and skew t."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcop import copulas
from torchcop.copulas import Copula
from torchcop.inference.diagnostics import Samples
from torchcop.models._families import _priors
from torchcop.models._families._start import rough_correlation, rough_free_df
from torchcop.models._families.base import Family
from torchcop.models._families.correlation import CORRELATION_PRIORS, multiply_out

DENSE: dict[str, Callable[..., Copula]] = {
    "gaussian": copulas.GaussianCopula,
    "student_t": copulas.StudentTCopula,
    "grouped_t": copulas.GroupedTCopula,
    "sahu_skew_t": copulas.SahuSkewTCopula,
    "azzalini_skew_t": copulas.AzzaliniSkewTCopula,
    "hyperbolic_skew_t": copulas.HyperbolicSkewTCopula,
}


class DenseFamily(Family):
    r"""``free`` holds the matrix's numbers, then those of any degrees of freedom, then those of any skewness.

    A skewness is ``sinh(free)``, and its prior makes :math:`\lambda / \sqrt{1 + \lambda^2}` uniform.

    Attributes:
        prior: The name of the matrix's prior.
        matrix: That prior, over the first ``matrix.size`` free numbers.
    """

    def __init__(self, name: str, dim: int, prior: str = "lkj", groups: Sequence[int] | None = None) -> None:
        self.name, self.dim, self.prior, self.groups = name, dim, prior, groups
        self.matrix = CORRELATION_PRIORS[prior](dim)
        self._dfs = max(groups) + 1 if groups else int(name != "gaussian")
        self._skews = dim if name.endswith("skew_t") else 0
        self.size = self.matrix.size + self._dfs + self._skews

    def scale_tril(self, free: Tensor) -> Tensor:
        """The Cholesky factor of the correlation matrix, from all of ``free`` or from the matrix's part alone."""
        return self.matrix.scale_tril(free[..., : self.matrix.size])

    def free_of(self, correlation: Tensor) -> Tensor:
        """The matrix's part of ``free``, of shape ``(..., dim (dim - 1) / 2)``."""
        return self.matrix.free_of(correlation)

    def log_prior(self, free: Tensor) -> Tensor:
        if not self._dfs:
            return self.matrix.log_prior(free)
        matrix, df, skewness = self._split(free)
        total = self.matrix.log_prior(matrix) + _priors.log_df_prior(df).sum(-1)
        return total + _priors.log_signed_uniform(skewness).sum(-1) if self._skews else total

    def sample_prior(self, shape: Sequence[int] = ()) -> Tensor:
        others = _priors.sample_df_prior((*shape, self._dfs)), _priors.sample_signed_uniform((*shape, self._skews))
        return torch.cat([self.matrix.sample_prior(shape), *others], -1)

    def start(self, scores: Tensor) -> Tensor:
        correlation = rough_correlation(scores)
        parts = [self.free_of(correlation)]
        for group in range(self._dfs):
            columns = [at for at in range(self.dim) if not self.groups or self.groups[at] == group]
            parts.append(_df_of(scores, correlation, columns if len(columns) > 1 else list(range(self.dim))))
        if self._skews:
            # The likelihood is nearly flat at zero skewness, so the start leans the way that the joint tails do.
            leading = torch.linalg.eigh(correlation).eigenvectors[:, -1]
            parts.append(0.2 * leading.sign() * (scores.double().nan_to_num(0, 0, 0) @ leading).pow(3).sum().sign())
        return torch.cat(parts).to(scores.dtype)

    def start_at(self, tau: Tensor) -> Tensor:
        """For a Gaussian or t pair, a start ``(..., size)`` with this Kendall's tau."""
        free = (torch.pi / 2 * tau.clamp(-0.999, 0.999)).sin().atanh().unsqueeze(-1)
        return torch.nn.functional.pad(free, (0, self._dfs), value=_priors.USUAL_FREE_DF)

    def parameters(self, free: Tensor) -> Samples:
        if self.dim > 2:
            return {"scale_tril": self.scale_tril(free)} | self._others(free)
        # Every prior's map is the same for a pair. The bound is where tanh would round to 1.
        most = 1 - torch.finfo(free.dtype).eps
        return {"rho": free[..., 0].tanh().clamp(-most, most)} | self._others(free)

    def report(self, free: Tensor) -> Samples:
        correlation = multiply_out(self.scale_tril(free))
        return {"correlation": correlation} | (self.parameters(free) if self.dim == 2 else self._others(free))

    def build(self, reported: Mapping[str, Tensor]) -> Copula:
        forms = ("rho",) * (self.dim == 2) + ("scale_tril", "correlation")
        names = [next(each for each in forms if each in reported), *["df"][: self._dfs], *["skewness"][: self._skews]]
        fixed = {"groups": self.groups} if self.groups else {}
        return DENSE[self.name](**{name: reported[name] for name in names}, **fixed, validate_args=False)

    def axes(self, names: Sequence[str]) -> dict[str, dict[str, list[Any]]]:
        axes: dict[str, dict[str, list[Any]]] = {"correlation": {"column": list(names), "other_column": list(names)}}
        if self.groups:
            axes["df"] = {"group": list(range(self._dfs))}
        if self._skews:
            axes["skewness"] = {"column": list(names)}
        return axes

    def shown(self) -> dict[str, Tensor]:
        return {"correlation": torch.full((self.dim, self.dim), self.dim > 2).triu(1)}

    def to_json(self) -> dict[str, Any]:
        return {"name": self.name, "dim": self.dim, "prior": self.prior, "groups": self.groups}

    def _split(self, free: Tensor) -> Sequence[Tensor]:
        return free.split([self.matrix.size, self._dfs, self._skews], -1)

    def _others(self, free: Tensor) -> Samples:
        if not self._dfs:
            return {}
        _, df, skewness = self._split(free)
        others = {"df": _priors.degrees_of_freedom(df if self.groups else df.squeeze(-1))}
        return others | {"skewness": skewness.sinh()} if self._skews else others


def _df_of(scores: Tensor, correlation: Tensor, columns: list[int]) -> Tensor:
    matrix = correlation[columns][:, columns]
    return rough_free_df(scores[:, columns], lambda df: copulas.StudentTCopula(df, matrix, validate_args=False))
