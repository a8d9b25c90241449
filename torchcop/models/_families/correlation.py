"""Correlation matrices as free numbers, under the priors of Smith (2013, section 3.1).

A vector of ``dim (dim - 1) / 2`` numbers follows ``torch.tril_indices(dim, dim, -1)``: (1, 0), (2, 0), (2, 1), ...
"""

import math
from collections.abc import Sequence

import torch
from scipy.special import betaln, multigammaln
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchcop.copulas._correlation import Triangle, cholesky, identity_like
from torchcop.models._families._priors import log_logistic, log_signed_uniform, sample_signed_uniform
from torchcop.models._families._start import unit_diagonal


def to_triangle(entries: Tensor) -> Tensor:
    """The matrix ``(..., dim, dim)`` with these entries under its diagonal, and zeros elsewhere."""
    dim = (1 + math.isqrt(1 + 8 * entries.shape[-1])) // 2
    rows, columns = torch.tril_indices(dim, dim, -1, device=entries.device)
    flat = entries.new_zeros(*entries.shape[:-1], dim * dim).index_copy(-1, rows * dim + columns, entries)
    return flat.unflatten(-1, (dim, dim))


def from_triangle(matrix: Tensor) -> Tensor:
    """The entries under the diagonal."""
    rows, columns = torch.tril_indices(matrix.shape[-1], matrix.shape[-1], -1, device=matrix.device)
    return matrix[..., rows, columns]


def multiply_out(scale_tril: Tensor) -> Tensor:
    """The correlation matrix, with a diagonal of exactly 1."""
    below = (scale_tril @ scale_tril.mT).tril(-1)
    return below + below.mT + identity_like(below)


def correlation_of_semi_partials(partials: Tensor) -> Tensor:
    r"""The matrix whose :math:`\mathrm{Corr}(X_t, X_s \mid X_{s+1}, \dots, X_{t-1})` are ``partials``, in (-1, 1)."""
    return multiply_out(SemiPartial(to_triangle(partials).shape[-1]).scale_tril(partials.atanh()))


class CorrelationPrior:
    """A map from ``size`` free numbers onto the correlation matrices. By default each one's ``tanh`` is uniform."""

    name: str

    def __init__(self, dim: int) -> None:
        self.dim, self.size = dim, dim * (dim - 1) // 2

    def scale_tril(self, free: Tensor) -> Tensor:
        """The matrix's lower Cholesky factor ``(..., dim, dim)``, from ``(..., size)``."""
        raise NotImplementedError

    def free_of(self, correlation: Tensor) -> Tensor:
        """The free numbers of a positive definite correlation matrix."""
        raise NotImplementedError

    def log_prior(self, free: Tensor) -> Tensor:
        return log_signed_uniform(free).sum(-1)

    def sample_prior(self, shape: Sequence[int] = ()) -> Tensor:
        return sample_signed_uniform((*shape, self.size))


class LKJ(CorrelationPrior):
    r"""Uniform over the correlation matrices (Lewandowski, Kurowicka and Joe 2009).

    ``tanh(free)`` is :math:`\mathrm{Corr}(X_t, X_s \mid X_0, \dots, X_{s-1})`. These are independent, and symmetric
    beta on (-1, 1) with the shape :math:`(d - s) / 2`.
    """

    name = "lkj"

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        shapes = [(dim - column) / 2 for column in range(dim - 1)]
        self._log_constant = float(sum((2 * b - 1) * ((1 - 2 * b) * math.log(2) - betaln(b, b)) for b in shapes))

    def scale_tril(self, free: Tensor) -> Tensor:
        angles = to_triangle(free)
        remaining = pad(_log_sech(angles)[..., :-1], (1, 0)).cumsum(-1).exp()
        return (angles.tanh() + identity_like(angles)) * remaining

    def free_of(self, correlation: Tensor) -> Tensor:
        factor = cholesky(correlation)
        after = factor.square().flip(-1).cumsum(-1).flip(-1).roll(-1, -1)
        return (from_triangle(factor) * from_triangle(after).rsqrt()).asinh()

    def log_prior(self, free: Tensor) -> Tensor:
        return self._log_constant + self._log_jacobian(free)

    def sample_prior(self, shape: Sequence[int] = ()) -> Tensor:
        gamma = torch.distributions.Gamma(self._powers(torch.device("cpu")).double() / 2, 1.0)
        first, second = gamma.sample(torch.Size((2, *shape))).log()
        return (first - second) / 2

    def _log_jacobian(self, free: Tensor) -> Tensor:
        """Of the map from ``free`` to the entries under the matrix's diagonal."""
        return (self._powers(free.device) * _log_sech(free)).sum(-1)

    def _powers(self, device: torch.device) -> Tensor:
        return self.dim - torch.tril_indices(self.dim, self.dim, -1, device=device)[1]


class InverseWishart(LKJ):
    r"""The correlations of an inverse Wishart matrix, in the free numbers of :class:`LKJ`.

    With :math:`\nu = d + 1` degrees of freedom and a diagonal scale, each correlation is uniform (Barnard, McCulloch
    and Meng 2000). Integrating out the variances leaves

    .. math:: p(R) = \frac{\Gamma(\nu/2)^d}{\Gamma_d(\nu/2)} |R|^{-(\nu + d + 1)/2} \prod_j (R^{-1})_{jj}^{-\nu/2}.
    """

    name = "inverse_wishart"

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.df = dim + 1
        self._log_constant = dim * math.lgamma(self.df / 2) - float(multigammaln(self.df / 2, dim))

    def log_prior(self, free: Tensor) -> Tensor:
        factor = self.scale_tril(free)
        precisions = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False).square().sum(-2)
        kernel = (self.df + self.dim + 1) * _log_sech(free).sum(-1) + self.df / 2 * precisions.log().sum(-1)
        return self._log_constant + self._log_jacobian(free) - kernel

    def sample_prior(self, shape: Sequence[int] = ()) -> Tensor:
        noise = torch.randn(*shape, self.dim, self.df, dtype=torch.float64)
        return self.free_of(unit_diagonal(torch.linalg.inv(noise @ noise.mT)))


class SemiPartial(CorrelationPrior):
    r"""Uniform :math:`\mathrm{Corr}(X_t, X_s \mid X_{s+1}, \dots, X_{t-1})`, which are ``tanh(free)`` (section 3.1.2).

    Think of the columns as unit vectors. The residuals of each :math:`X_s` on the later columns up to :math:`t - 1` are
    an orthonormal basis, in which the semi-partial correlations place :math:`X_t`. Plane rotations then update that
    basis, so no matrix is inverted.
    """

    name = "semi_partial"

    def scale_tril(self, free: Tensor) -> Tensor:
        # In float64, where a product of many small cosines does not underflow.
        angles = to_triangle(free.double())
        partials, log_cosines = angles.tanh(), _log_sech(angles)
        remaining = pad(log_cosines.flip(-1).cumsum(-1).flip(-1), (0, 1)).exp()
        weights = pad(partials, (1, 0), value=1.0) * remaining
        terms = (weights, log_cosines.exp(), partials / remaining[..., :-1])
        weight, cosine, gain = (each.unsqueeze(-1).unbind(-3) for each in terms)
        axes = identity_like(angles).expand_as(angles).split(1, -2)
        basis, rows = axes[0], [axes[0]]
        for t in range(1, self.dim):
            sums = (weight[t][..., : t + 1, :] * torch.cat([axes[t], basis], -2)).cumsum(-2)
            residuals, row = sums.split([t, 1], -2)
            rotated = torch.addcmul(cosine[t][..., :t, :] * basis, gain[t][..., :t, :], residuals, value=-1)
            basis = torch.cat([rotated, row], -2)
            rows.append(row)
        return torch.cat(rows, -2).to(free.dtype)

    def free_of(self, correlation: Tensor) -> Tensor:
        later = earlier = cholesky(correlation)
        partials = torch.zeros_like(correlation)
        for lag in range(1, self.dim):
            later, earlier = later[..., 1:, :], earlier[..., :-1, :]
            cosine = (later * earlier).sum(-1, keepdim=True)
            later, earlier = normalize(later - cosine * earlier, dim=-1), normalize(earlier - cosine * later, dim=-1)
            partials = partials + cosine.squeeze(-1).diag_embed(-lag)
        return from_triangle(partials).atanh()


class PrecisionCholesky(CorrelationPrior):
    r"""The correlations of :math:`(R'R)^{-1}`, for an upper triangular :math:`R` with a unit diagonal (section 3.1.1).

    :math:`r_{st}` is ``-sinh(free)``, so the prior makes :math:`\sqrt2\, r_{st}` Student t with 2 degrees of freedom.
    For two columns that is a uniform correlation.
    """

    name = "cholesky"

    def scale_tril(self, free: Tensor) -> Tensor:
        upper = -to_triangle(free.sinh()).mT
        root = torch.linalg.solve_triangular(upper, identity_like(upper), upper=True, unitriangular=True)
        return Triangle(normalize(root, dim=-1).flip(-1, -2)).root(range(self.dim - 1, -1, -1)).factor

    def free_of(self, correlation: Tensor) -> Tensor:
        root = cholesky(correlation.flip(-1, -2)).flip(-1, -2)
        root = root / root.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        return -from_triangle(torch.linalg.solve_triangular(root, identity_like(root), upper=True).mT).asinh()


CORRELATION_PRIORS = {each.name: each for each in (LKJ, PrecisionCholesky, SemiPartial, InverseWishart)}


def _log_sech(x: Tensor) -> Tensor:
    return log_logistic(2 * x) / 2 + math.log(2)
