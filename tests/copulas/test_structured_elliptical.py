"""Factor and block copulas, against the dense ones that share their correlation matrix."""

import math

import pytest
import torch

from tests.copulas import elliptical
from tests.copulas.contract import CopulaContract, interior, tensor
from torchcop.copulas.equicorrelation import BlockEquicorrelationCopula
from torchcop.copulas.factor_gaussian import FactorGaussianCopula
from torchcop.copulas.factor_student_t import FactorStudentTCopula
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.student_t import StudentTCopula

LOADINGS = tensor([[0.9, 0, 0.3], [0.4, 0.7, -0.6], [-0.5, 1.1, 0.2], [1.3, 0.2, 0]])
BLOCKS = tensor([[-0.2, 0.15, 0.1], [0.15, 0.6, -0.3], [0.1, -0.3, 1.0]])
LABELS = [1, 0, 2, 0, 1, 0]


def two_blocks(values):
    return values[..., [0, 2, 2, 1]].unflatten(-1, (2, 2))


class TestFactorGaussian(CopulaContract):
    parameters = {"loadings": [[0.9, 0.2], [0.4, 0.7], [-0.8, 0.5]]}
    build = staticmethod(FactorGaussianCopula)


class TestFactorStudentT(CopulaContract):
    parameters = {"df": 5.0, "loadings": [[0.9], [0.4], [-0.8]]}
    build = staticmethod(FactorStudentTCopula)


class TestGaussianBlocks(CopulaContract):
    parameters = {"values": [-0.3, 0.5, 0.25]}
    build = staticmethod(lambda values: BlockEquicorrelationCopula(two_blocks(values), labels=[0, 1, 0, 1]))


class TestStudentTBlock(CopulaContract):
    parameters = {"df": 6.0, "rho": -0.3}
    build = staticmethod(lambda df, rho: BlockEquicorrelationCopula(rho[..., None, None], 3, df))


STRUCTURED = {
    "factor": lambda df: FactorGaussianCopula(LOADINGS) if df is None else FactorStudentTCopula(df, LOADINGS),
    "blocks": lambda df: BlockEquicorrelationCopula(BLOCKS, df=df, labels=LABELS),
}


@pytest.mark.parametrize("df", [None, 3.0])
@pytest.mark.parametrize("name", STRUCTURED)
def test_equals_the_dense_copula(name, df):
    copula = STRUCTURED[name](df)
    dense = GaussianCopula(copula.correlation) if df is None else StudentTCopula(df, copula.correlation)
    u = interior(5, copula.dim)
    for result in (
        lambda each: each.log_prob(u),
        lambda each: each.cdf(u[:2]),
        lambda each: each.rosenblatt(u),
        lambda each: each.inverse_rosenblatt(u),
        lambda each: each.condition({3: 0.1, 1: 0.8}).log_prob(u[:, 2:]),
        lambda each: each._select((3, 0, 2)).correlation,
        lambda each: each._select((3, 1)).cdf(u[:, :2]),
        lambda each: each.kendall_tau(1, 3),
        lambda each: each.spearman_rho(0, 2),
        lambda each: each.tail_dependence(1, 3),
    ):
        torch.testing.assert_close(result(copula), result(dense), rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("df", [None, 1e-3, 4.5])
@pytest.mark.parametrize("name", STRUCTURED)
def test_tails_match_mpmath(name, df):
    copula = STRUCTURED[name](df)
    points = [(u * 3)[: copula.dim] for u in elliptical.PAIRS[::5]]
    expected = [elliptical.log_density(df, copula.correlation.tolist(), u) for u in points]
    elliptical.assert_agrees(copula.log_prob(tensor(points)), expected, 1e-11)


@pytest.mark.parametrize("u", [[0.3, 0.6, 0.8, 0.45], [0.9, 0.5, 1e-3, 1e-20]])
def test_cdf_matches_the_integral_over_one_factor(u):
    loadings, factor = tensor([0.9, 0.4, -0.5, 1.3]), torch.linspace(-20, 20, 2001, dtype=torch.float64)
    limits = torch.special.ndtri(tensor(u)) * (1 + loadings**2).sqrt() - loadings * factor[:, None]
    expected = (torch.special.log_ndtr(limits).sum(-1) + (-(factor**2) / 2).log_softmax(0)).logsumexp(0).exp()
    torch.testing.assert_close(FactorGaussianCopula(loadings[:, None]).cdf(tensor(u)), expected, rtol=2e-3, atol=0)


def test_factor_reference_values():
    copula, u = FactorGaussianCopula(LOADINGS), tensor([0.3, 0.6, 0.8, 0.45])
    matrix = copula.correlation
    actual = [
        matrix[0, 1],
        matrix[0, 3],
        matrix.det(),
        copula.log_prob(u),
        FactorStudentTCopula(5, LOADINGS).log_prob(u),
    ]
    expected = [0.09210807, 0.5137215, 0.60590477, 0.32600599, 0.61307289]
    assert [float(each) for each in actual] == pytest.approx(expected, abs=1e-8)


def test_block_reference_values():
    one = BlockEquicorrelationCopula(tensor(0.3), 5)
    two = BlockEquicorrelationCopula(two_blocks(tensor([0.5, 0.4, 0.2])), (2, 3))
    assert float(one.correlation.inverse()[0, 1]) == pytest.approx(-0.19480519, abs=1e-8)
    for copula, determinant in ((one, 0.52822), (two, 0.4428)):
        assert float(copula.log_prob(tensor([0.5] * 5))) == pytest.approx(-math.log(determinant) / 2, rel=1e-13)


def test_block_matrix_follows_the_labels():
    expected = [[1 if i == j else BLOCKS[a, b] for j, b in enumerate(LABELS)] for i, a in enumerate(LABELS)]
    assert torch.equal(BlockEquicorrelationCopula(BLOCKS, labels=torch.tensor(LABELS)).correlation, tensor(expected))


def test_a_dimension_whose_matrix_would_not_fit_in_memory():
    dim = 200_000
    for copula in (
        FactorStudentTCopula(5.0, torch.randn(dim, 2, dtype=torch.float64)),
        BlockEquicorrelationCopula(two_blocks(tensor([0.5, 0.4, -0.2])), (dim // 2, dim // 2)),
    ):
        u = copula.sample()
        assert copula.log_prob(u) > 1000
        assert float(copula.rosenblatt(u).var()) == pytest.approx(1 / 12, rel=0.01)
        assert copula.kendall_tau(0, -1).abs() < 1


def test_float32_bears_large_collinear_loadings():
    loadings = torch.full((50, 2), 1e4, requires_grad=True)
    copula = FactorGaussianCopula(loadings)
    log_prob = copula.log_prob(torch.cat([copula.sample((2,)), torch.rand(2, 50).round()]))
    assert log_prob.isfinite().all()
    assert torch.autograd.grad(log_prob.sum(), loadings)[0].isfinite().all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FactorGaussianCopula(torch.ones(3)), r"\(dim, 1\)"),
        (lambda: FactorGaussianCopula(torch.full((3, 1), math.inf)), "finite loadings"),
        (lambda: FactorStudentTCopula(0.0, LOADINGS), "df"),
        (lambda: BlockEquicorrelationCopula(0.3), "exactly one of sizes and labels"),
        (lambda: BlockEquicorrelationCopula(-0.26, 5), "too negative"),
        (lambda: BlockEquicorrelationCopula(1.0, 5), "under 1 within"),
        (lambda: BlockEquicorrelationCopula(0.3, 5, df=-1), "df"),
        (lambda: BlockEquicorrelationCopula(0.3, 2.5), "whole numbers"),
        (lambda: BlockEquicorrelationCopula([0.3, 0.2], (2, 2)), "blocks, blocks"),
        (lambda: BlockEquicorrelationCopula([[0.3, 0.2], [0.1, 0.3]], (2, 2)), "symmetric"),
        (lambda: BlockEquicorrelationCopula(BLOCKS, (2, 2)), "each of 3"),
        (lambda: BlockEquicorrelationCopula(BLOCKS, labels=[0, 3]), "from 0 to 2"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
