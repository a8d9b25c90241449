"""What every family promises the models."""

import json
import math

import pytest
import torch

from torchcop.copulas import VineStructure
from torchcop.copulas.latent import log_density
from torchcop.models._families import NAMES, PAIR_NAMES, PRIORS, VineFamily, family_from_json, make_family

MIXED_VINE = [["student_t", "clayton_90", "independence"], ["gumbel_mixture", "student_t"], ["bb1"]]
FAMILIES = {f"{name}-2": make_family(name, 2, groups=[0, 1]) for name in NAMES if not name.endswith("270")}
for name in ("independence", "gaussian", "student_t", "frank", "joe_180", "grouped_t", "azzalini_skew_t"):
    FAMILIES[f"{name}-3"] = make_family(name, 3, groups=[0, 1, 0])
for prior in PRIORS:
    FAMILIES[prior] = make_family("gaussian", 4, prior=prior)
    FAMILIES[f"one-block-{prior}"] = make_family("block_gaussian", 3, prior=prior, groups=[0, 0, 0])
FAMILIES |= {
    "blocks": make_family("block_student_t", 6, groups=[0, 1, 0, 2, 1, 1]),
    "factors": make_family("factor_student_t", 5, factors=2),
    "mixture": make_family(["clayton", "gaussian", "independence", "gaussian", "clayton_180"], 3),
    "vine": VineFamily(VineStructure.c_vine([2, 0, 3, 1]), MIXED_VINE),
    "empty-vine": VineFamily(VineStructure.d_vine(3), ["independence"]),
}


@pytest.fixture(params=FAMILIES)
def family(request):
    return FAMILIES[request.param]


def test_the_report_rebuilds_the_copula_after_saving(family):
    free, scores = torch.randn(2, 1, family.size).double() / 2, torch.randn(5, family.dim).double()
    copula, loaded = family.copula(free), family_from_json(json.loads(json.dumps(family.to_json())))
    copula._validate_parameters()
    assert (copula.batch_shape, copula.dim) == ((2, 1), family.dim)
    report, axes = loaded.report(free), loaded.axes(list("abcdef")[: family.dim])
    torch.testing.assert_close(log_density(loaded.build(report), scores).expand(2, 5), log_density(copula, scores))
    for name, value in report.items():
        assert value.shape == (2, 1, *map(len, axes.get(name, {}).values()))
    assert all(mask.shape == report[name].shape[2:] for name, mask in family.shown().items())


def test_the_prior_is_the_normalised_density_of_its_draws(family):
    """The mean over draws of q / p is 1 for any density q. This one is a narrow normal, so the ratio is bounded."""
    draws = family.sample_prior((40000,))
    assert draws.shape == (40000, family.size)
    assert draws.dtype == torch.float64
    if family.size:
        low, centre, high = draws.quantile(torch.tensor([0.25, 0.5, 0.75]).double(), 0)
        other = torch.distributions.Normal(centre, 0.55 * (high - low))
        ratio = (other.log_prob(draws).sum(-1) - family.log_prior(draws)).exp()
        assert abs(ratio.mean() - 1) < min(4 * ratio.std() / 200, 0.1)


@pytest.mark.parametrize("trouble", ["gaps", "ties", "two rows", "opposed", "duplicates"])
def test_the_start_has_a_finite_posterior_and_slope(family, trouble):
    scores = torch.randn(60, family.dim).double() + torch.randn(60, 1)
    if trouble == "gaps":
        scores[::2, 0] = scores[1::2, 1] = math.nan
    elif trouble == "opposed":
        scores[:, 0] = -2 * scores[:, 1:].mean(-1) + torch.randn(60) / 10
    elif trouble == "duplicates":
        scores[:, 0] = scores[:, 1]
    else:
        scores = scores.sign() if trouble == "ties" else scores[:2]
    family = family.adapt(scores)
    free = family.start(scores).requires_grad_()
    total = family.log_prior(free) + log_density(family.copula(free), scores[:3].nan_to_num()).sum()
    assert free.shape == (family.size,)
    assert total.isfinite()
    assert torch.autograd.grad(total, free)[0].isfinite().all()


@pytest.mark.parametrize(("dtype", "device"), [(torch.float32, "cpu"), (torch.float64, "meta")])
def test_results_follow_the_dtype_and_device(family, dtype, device):
    free = torch.zeros(3, family.size, dtype=dtype, device=device)
    for value in (family.log_prior(free), family.copula(free).mean, *family.report(free).values()):
        assert (value.dtype, value.device.type) == (dtype, device)


@pytest.mark.parametrize("name", PAIR_NAMES)
def test_a_pair_takes_a_batch_of_edges(name):
    family, u = make_family(name, 2), torch.rand(7, 1, 1, 2).double()
    free = torch.randn(2, 3, family.size).double()
    assert family.log_prior(free).shape == (2, 3)
    torch.testing.assert_close(family.copula(free).log_prob(u)[:, 1, 2], family.copula(free[1, 2]).log_prob(u[:, 0, 0]))


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (("bb1", 3), {}, "joins two columns, not 3"),
        (("clayton_90", 3), {}, "joins two columns, not 3"),
        (("normal", 3), {}, "no family 'normal'"),
        (("gaussian", 3), {"prior": "flat"}, "prior must be one of"),
        (("grouped_t", 3), {}, "needs groups"),
        (("block_gaussian", 3), {"groups": [0, 2, 2]}, "no gaps"),
        (("factor_gaussian", 3), {"factors": 3}, "from 1 to 2"),
        ((["frank"], 3), {}, "two or more families"),
    ],
)
def test_bad_choices_are_named(arguments, keywords, message):
    with pytest.raises(ValueError, match=message):
        make_family(*arguments, **keywords)
