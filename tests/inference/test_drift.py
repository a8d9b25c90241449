"""The check by short chains, on autoregressive chains whose target is known."""

import math

import pytest
import torch

from torchcop.inference.drift import check_drift


def judge(entries=1, shift=0.0, ratio=1.0, memory=0.5, extra=None, link=lambda values: values):
    """The target is standard normal. The guide is off by ``shift`` and ``ratio`` in its last entry."""

    def guide(count):
        values = torch.randn(count, entries, dtype=torch.float64)
        values[:, -1] = shift + ratio * values[:, -1]
        return values

    def run(plan):
        path = [guide(plan.chains)]
        for _ in range(plan.warmup + plan.draws):
            path.append(memory * path[-1] + math.sqrt(1 - memory**2) * torch.randn_like(path[-1]))
        more = extra[1]((plan.chains, plan.draws)) if extra else {}
        return {"theta": link(torch.stack(path[-plan.draws :], 1))} | more

    return check_drift(lambda count: {"theta": link(guide(count))} | (extra[0]((count,)) if extra else {}), run)


def passes(repeats, **options):
    torch.manual_seed(0)
    return sum(judge(**options)["passed"] for _ in range(repeats))


@pytest.mark.parametrize(("entries", "memory", "repeats"), [(1, 0.5, 20), (1, 0.9, 20), (15, 0.9, 10), (300, 0.85, 3)])
def test_a_good_guide_passes(entries, memory, repeats):
    assert passes(repeats, entries=entries, memory=memory, shift=0.1, ratio=0.95) >= 0.9 * repeats


@pytest.mark.parametrize("fault", [{"shift": 0.6}, {"shift": -0.6}, {"ratio": 0.65}, {"ratio": 1.4}])
@pytest.mark.parametrize("memory", [0.5, 0.9])
def test_a_guide_just_outside_the_bounds_fails(fault, memory):
    assert passes(15, memory=memory, **fault) == 0


@pytest.mark.parametrize(("fault", "words"), [({"shift": 0.8}, "the mean of theta"), ({"ratio": 0.55}, "the sd of")])
def test_one_bad_entry_among_hundreds_is_found(fault, words):
    torch.manual_seed(0)
    assert words in judge(300, memory=0.7, **fault)["problems"][0]


@pytest.mark.parametrize("memory", [0.999, 1.0])
def test_chains_that_stay_where_they_start_confirm_nothing(memory):
    torch.manual_seed(0)
    assert "too slowly" in judge(shift=1.0, memory=memory)["problems"][0]


@pytest.mark.parametrize("shift", [0.0, 2.0])
def test_a_plain_case_takes_only_the_short_run(shift):
    torch.manual_seed(0)
    result = judge(5, shift=shift)
    assert (result["passed"], result["iterations"]) == (not shift, 100)
    assert result["mean_shift"] == pytest.approx(shift, abs=0.25)


def test_a_skewed_parameter_passes():
    assert passes(10, link=lambda values: (values / 2).exp()) >= 9


def selection(*probabilities):
    def draw(shape):
        inclusion = (torch.rand(*shape, len(probabilities)) < torch.tensor(probabilities)).double()
        noise = torch.randn_like(inclusion)
        return {"inclusion": inclusion, "slab": inclusion * (1 + noise), "diagonal": 1 + 2e-16 * noise.sign()}

    return draw


def test_constants_indicators_and_spikes():
    exact = selection(0.0, 1.0, 0.5, 0.002, 0.97)
    assert passes(5, extra=(selection(0.01, 0.98, 0.45, 0.03, 1.0), exact)) == 5
    assert passes(5, extra=(selection(0.25, 1.0, 0.5, 0.002, 0.97), exact)) == 0
    assert passes(5, extra=(selection(0.0, 0.0, 0.5, 0.002, 0.97), exact)) == 0


def test_a_point_mass_and_draws_that_are_not_finite_fail():
    assert not judge(ratio=0.0)["passed"]
    assert "not finite" in judge(link=torch.log)["problems"][0]
