"""On the meta device, which holds no values, a read on the host or a mixture of devices is an error."""

import functools
import re
from pathlib import Path

import pytest
import torch
from torch.distributions import Distribution

import torchcop as tc
from tests.device_cases import DISTRIBUTIONS, MODELS, model_case, prepared, step, with_marks
from torchcop.nn.copula_head import _FAMILIES

EXCEPTIONS = {"process": "GaussianProcess", "process_inducing": "GaussianProcess"}
# The contract tests of tests/copulas put the other copulas on the meta device, and test_joint.py the joint.
NOT_IN_CONTRACTS = ["hyperbolic", "regression", "process", "conditional", "conditional_joint", "latent"]
MARGINS = ["asymmetric_laplace", "split_t", "empirical", "kernel_density", "interpolated", "score_mixture"]
# Their own tests take a step on the meta device.
ELSEWHERE = {"regression", "regression_counts", "factor_gaussian", "factor_grouped_t", "factor_skew_t"}


@pytest.fixture(autouse=True)
def _no_validation(monkeypatch):
    monkeypatch.setattr(Distribution, "_validate_args", False)


def public(module, base):
    members = (getattr(module, name) for name in module.__all__)
    return {each for each in members if isinstance(each, type) and issubclass(each, base)}


def test_every_public_distribution_has_a_case():
    made = [build(torch.tensor) for build in DISTRIBUTIONS.values()]
    covered = {type(each) for one in made for each in (one, getattr(one, "copula", one))}
    assert (public(tc, Distribution) | public(tc.margins, Distribution)) - covered == {tc.Copula, tc.margins.Margin}


def test_every_model_has_a_case():
    covered = {kind for name in MODELS for kind in type(model_case(name)[0]).__mro__}
    assert public(tc.models, tc.models.Model) <= covered


def test_every_copula_is_put_on_the_meta_device_here_or_by_a_contract():
    here = {type(DISTRIBUTIONS[name](torch.tensor)) for name in NOT_IN_CONTRACTS}
    texts = [path.read_text() for path in Path(__file__).with_name("copulas").glob("test_*.py")]
    contracts = "".join(text for text in texts if "(CopulaContract)" in text)
    assert not [kind for kind in public(tc, tc.Copula) - here if kind.__name__ not in contracts]


@pytest.mark.parametrize("name", with_marks(NOT_IN_CONTRACTS + MARGINS, slow={"hyperbolic"}))
def test_a_distribution_runs_on_the_meta_device(name):
    leaves = []

    def leaf(numbers):
        leaves.append(torch.tensor(numbers, dtype=torch.float64, device="meta", requires_grad=True))
        return leaves[-1]

    if name == "kernel_density":
        # Choosing the knots is a fit, which reads the sample.
        distribution = tc.margins.margin_to(DISTRIBUTIONS[name](torch.tensor), "meta")
    else:
        distribution = DISTRIBUTIONS[name](leaf)
    draws = distribution.rsample((3,)) if distribution.has_rsample else distribution.sample((3,))
    value = torch.empty_like(draws, requires_grad=True)
    log_prob = distribution.log_prob(value)
    assert (draws.device.type, log_prob.device.type) == ("meta", "meta")
    assert log_prob.shape == (3, *distribution.batch_shape)
    if not distribution.support.is_discrete:
        (log_prob.sum() + draws.sum()).backward()
        assert value.grad.is_meta


@pytest.mark.parametrize("family", with_marks(_FAMILIES, slow={name for name in _FAMILIES if "_t" in name}))
def test_a_copula_head_runs_on_the_meta_device(family):
    head = tc.nn.CopulaHead(4, family).to("meta")
    head(torch.empty(5, 4, device="meta")).log_prob(torch.empty(5, 2, device="meta")).sum().backward()
    assert head.linear.weight.grad.is_meta


@pytest.mark.parametrize("name", with_marks(sorted(MODELS.keys() - ELSEWHERE)))
def test_a_training_step_runs_on_the_meta_device(name):
    module, batch = prepared(name)
    take_step = functools.partial(step, module, batch, "meta")
    if name in EXCEPTIONS:
        with pytest.raises(NotImplementedError, match="aten::equal"):
            take_step()
    else:
        assert take_step().is_meta
        assert all(each.grad.is_meta for each in module.parameters() if each.requires_grad)


def test_the_manual_lists_just_these_exceptions():
    page = (Path(__file__).parents[1] / "docs" / "devices.md").read_text(encoding="utf-8")
    section = page.partition("### Exceptions")[2].partition("\n#")[0]
    listed = set(re.findall(r"^\| `(\w+)`", section, re.MULTILINE))
    assert listed == {*EXCEPTIONS.values(), "KernelDensity"}
    with pytest.raises((NotImplementedError, RuntimeError), match="meta"):
        tc.margins.KernelDensity(torch.empty(10, device="meta"))
