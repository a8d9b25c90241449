import numpy as np
import pytest
import torch
from scipy import integrate, stats

from torchcop.copulas import GaussianCopula, VineStructure
from torchcop.models._families import PRIORS, VineFamily, make_family
from torchcop.models._families.correlation import correlation_of_semi_partials, from_triangle

SEMI_PARTIALS = torch.tensor([0.5, 0.4, -0.3, -0.25, 0.2, 0.6], dtype=torch.float64)


def matrices_from_the_prior(prior, dim, draws):
    family = make_family("gaussian", dim, prior=prior)
    return family.report(family.sample_prior((draws,)))["correlation"]


def density_of_the_matrix(family, free):
    """The prior of the entries under the diagonal, by autograd's Jacobian."""
    jacobian = torch.autograd.functional.jacobian(lambda x: from_triangle(family.report(x)["correlation"]), free)
    return float(family.log_prior(free).exp() / jacobian.det().abs())


def semi_partials(matrix):
    rows, columns = torch.tril_indices(len(matrix), len(matrix), -1).tolist()
    inverses = (matrix[s : t + 1, s : t + 1].inverse() for t, s in zip(rows, columns, strict=True))
    return torch.stack([-each[0, -1] / (each[0, 0] * each[-1, -1]).sqrt() for each in inverses])


def test_semi_partial_correlations_give_the_reference_matrix_and_the_density_of_a_d_vine():
    matrix, u = correlation_of_semi_partials(SEMI_PARTIALS), torch.tensor([0.3, 0.6, 0.8, 0.45], dtype=torch.float64)
    assert matrix[[2, 3, 3], [0, 1, 0]].tolist() == pytest.approx([0.18045423, -0.02736973, 0.04567759], abs=1e-8)
    assert float(matrix.det()) == pytest.approx(float((1 - SEMI_PARTIALS.square()).prod()))
    vine = VineFamily(VineStructure.d_vine(4), ["gaussian"] * 3).copula(SEMI_PARTIALS[[0, 2, 5, 1, 4, 3]].atanh())
    assert [float(each.log_prob(u).exp()) for each in (GaussianCopula(matrix), vine)] == pytest.approx([0.37700352] * 2)


def test_the_cholesky_factor_of_the_precision_gives_the_reference_correlation():
    free = -torch.tensor([0.5, -0.3, 0.8], dtype=torch.float64).asinh()
    matrix = make_family("gaussian", 3, prior="cholesky").report(free)["correlation"]
    assert float(matrix[0, 1]) == pytest.approx(-0.62749362)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("dim", [2, 45])
def test_free_numbers_and_matrices_are_inverses(prior, dim):
    family, expected = make_family("student_t", dim, prior=prior), torch.randn(dim, 2 * dim).double().corrcoef()
    free = family.free_of(expected.expand(2, -1, -1))
    torch.testing.assert_close(family.scale_tril(free)[1], torch.linalg.cholesky(expected))


@pytest.mark.parametrize("prior", PRIORS)
def test_slopes_are_right_at_exact_zeros(prior):
    family, free = make_family("gaussian", 4, prior=prior), torch.tensor([0.5, 0, -1, 0, 0, 2], dtype=torch.float64)
    assert torch.autograd.gradcheck(lambda x: (family.scale_tril(x), family.log_prior(x)), free.requires_grad_())


@pytest.mark.parametrize("prior", PRIORS)
def test_a_nearly_singular_draw_from_the_prior_is_a_valid_factor(prior):
    family = make_family("gaussian", 45, prior=prior)
    factor = family.scale_tril(family.sample_prior((3,)))
    torch.testing.assert_close(factor.norm(dim=-1), torch.ones(3, 45, dtype=torch.float64))
    assert (factor.diagonal(dim1=-2, dim2=-1) > 0).all()


def test_lkj_is_uniform_over_the_matrices():
    """Those of four columns have the volume 32 pi^2 / 27."""
    family = make_family("gaussian", 4)
    for free in torch.randn(3, 6).double():
        assert density_of_the_matrix(family, free) == pytest.approx(27 / (32 * torch.pi**2))


@pytest.mark.parametrize(("prior", "shape"), [("inverse_wishart", 1), ("lkj", 2.5)])
def test_each_correlation_has_its_beta_margin(prior, shape):
    for draws in from_triangle(matrices_from_the_prior(prior, 5, 4000)).T:
        assert stats.kstest(draws, stats.beta(shape, shape, -1, 2).cdf).pvalue > 1e-4


def test_the_semi_partial_density_is_that_of_joe():
    """Joe (2006): the Jacobian from semi-partial correlations is the product of (1 - lambda^2)^((d - 1 - lag) / 2)."""
    family, (rows, columns) = make_family("gaussian", 5, prior="semi_partial"), torch.tril_indices(5, 5, -1)
    for free in torch.randn(3, 10).double():
        partials = semi_partials(family.report(free)["correlation"])
        torch.testing.assert_close(partials, free.tanh())
        jacobian = ((1 - partials.square()) ** ((4 - (rows - columns)) / 2)).prod()
        assert density_of_the_matrix(family, free) == pytest.approx(float(0.5**10 / jacobian))


def test_the_cholesky_density_is_a_scaled_t_on_each_entry_of_the_factor():
    def entries(below):
        lower = torch.eye(4).double().index_put(tuple(torch.tril_indices(4, 4, -1)), below)
        factor = torch.linalg.cholesky((lower + lower.tril(-1).T).inverse())
        # The factor is R', and rescaling a variable scales its row.
        return from_triangle(factor / factor.diagonal().unsqueeze(-1))

    family = make_family("gaussian", 4, prior="cholesky")
    for free in torch.randn(3, 6).double():
        below = from_triangle(family.report(free)["correlation"])
        jacobian = float(torch.autograd.functional.jacobian(entries, below).det().abs())
        expected = stats.t(2, scale=0.5**0.5).pdf(entries(below)).prod() * jacobian
        assert density_of_the_matrix(family, free) == pytest.approx(expected)


def test_the_inverse_wishart_density_is_scipys_with_the_variances_integrated_out():
    family, free = make_family("gaussian", 3, prior="inverse_wishart"), torch.tensor([0.7, -0.4, 0.3]).double()
    matrix, axis = family.report(free)["correlation"].numpy(), np.linspace(-2.4, 4.4, 24)
    scales = np.exp(np.stack(np.meshgrid(axis, axis, axis))).reshape(3, -1)
    covariances = matrix[..., None] * scales[:, None] * scales[None]
    # From the log scales and the correlations to the covariances, the Jacobian is 2^d times each scale^(d + 1).
    values = (stats.invwishart(4, np.eye(3)).pdf(covariances) * 8 * scales.prod(0) ** 4).reshape(24, 24, 24)
    for _ in range(3):
        values = integrate.trapezoid(values, axis)
    assert density_of_the_matrix(family, free) == pytest.approx(values, rel=1e-3)


def test_uniform_semi_partials_favour_neighbours_and_lkj_does_not():
    for prior, expected in (("semi_partial", [1 / 3, 0.18]), ("lkj", [1 / 7, 1 / 7])):
        squares = matrices_from_the_prior(prior, 6, 20000)[:, [1, 5], 0].square()
        # The reference 0.18 is rounded.
        errors = 4 * squares.std(0) / 20000**0.5 + torch.tensor([0, 0.005 * (prior == "semi_partial")])
        assert ((squares.mean(0) - torch.tensor(expected)).abs() < errors).all()
