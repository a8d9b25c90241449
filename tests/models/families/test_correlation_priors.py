import pytest
import torch
from scipy import stats

from torchcop.copulas import GaussianCopula, VineStructure
from torchcop.models._families import PRIORS, VineFamily, make_family
from torchcop.models._families.correlation import correlation_of_semi_partials, from_triangle

SEMI_PARTIALS = torch.tensor([0.5, 0.4, -0.3, -0.25, 0.2, 0.6], dtype=torch.float64)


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
        jacobian = torch.autograd.functional.jacobian(lambda x: from_triangle(family.report(x)["correlation"]), free)
        assert float(family.log_prior(free).exp() / jacobian.det().abs()) == pytest.approx(27 / (32 * torch.pi**2))


@pytest.mark.parametrize(("prior", "shape"), [("inverse_wishart", 1), ("lkj", 2.5)])
def test_each_correlation_has_its_beta_margin(prior, shape):
    family = make_family("gaussian", 5, prior=prior)
    for draws in from_triangle(family.report(family.sample_prior((4000,)))["correlation"]).T:
        assert stats.kstest(draws, stats.beta(shape, shape, -1, 2).cdf).pvalue > 1e-4
