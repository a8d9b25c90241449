"""Under autocast, and with half-precision tensors, densities are those of float32."""

import copy
import functools

import lightning
import pytest
import torch
from torch.testing import assert_close

import torchcop as tc
from tests.device_cases import DISTRIBUTIONS, MODELS, model_case, prepared, with_marks

HALVES = [torch.bfloat16, torch.float16]
NETWORKS = ["regression", "regression_network", "covariate_network"]
# A product in half precision is wrong by 1e-3 or more.
same = functools.partial(assert_close, rtol=1e-6, atol=1e-6)


def results(name, dtype, value):
    distribution = DISTRIBUTIONS[name](functools.partial(torch.tensor, dtype=dtype))
    torch.manual_seed(0)
    return distribution.log_prob(value.to(dtype)), distribution.sample((3,))


@pytest.mark.parametrize("name", with_marks(DISTRIBUTIONS, slow={"hyperbolic", "sahu", "azzalini"}))
def test_a_distribution_gives_its_float32_results(name):
    # Multiples of 1/64 are exact in every dtype.
    value = (DISTRIBUTIONS[name](torch.tensor).sample((4,)) * 64).round() / 64
    value = value if name.startswith(("joint", "empirical")) else value.clamp(1 / 64, 63 / 64)
    expected = results(name, torch.float32, value)
    assert expected[0].isfinite().all()
    for half in HALVES:
        same(results(name, half, value), expected)
        with torch.autocast("cpu", half):
            same(results(name, torch.float32, value), expected)
            assert (torch.eye(2) @ torch.eye(2)).dtype == half


@pytest.mark.parametrize("half", HALVES)
def test_the_tails_of_torchs_own_margins_are_widened(half):
    def gamma(dtype):
        return torch.distributions.Gamma(*torch.tensor([[2.5], [0.75]], dtype=dtype))

    value = torch.tensor([0.125, 30.0])
    found, expected = (tc.margins.probability(gamma(each), value.to(each)) for each in (half, torch.float32))
    same(found.normal_score, expected.normal_score)


@pytest.mark.parametrize("half", HALVES)
@pytest.mark.parametrize("kind", ["copula", "regression"])
def test_a_head_is_exact_given_the_networks_features(kind, half):
    if kind == "copula":
        head, y = tc.nn.CopulaHead(8, "student_t", 3), torch.rand(20, 3)
    else:
        margin = tc.margins.KernelDensity(y := torch.randn(20))
        head = tc.nn.RegressionHead(8, margin, prior="horseshoe", heteroscedastic=True)
    network = torch.nn.Linear(2, 8)

    def loss(head, features):
        return -head(features).log_prob(y).sum() + (head.penalty() if kind == "regression" else 0)

    with torch.autocast("cpu", half):
        found = loss(head, features := network(torch.randn(20, 2)))
    assert features.dtype == half
    same(found, loss(head, features.float()))
    found.backward()
    assert network.weight.grad.isfinite().all()
    narrow = copy.deepcopy(head).to(half)
    same(loss(narrow, features), loss(copy.deepcopy(narrow).float(), features.float()))


def loss_and_gradients(module, batch, half=None):
    torch.manual_seed(0)
    with torch.autocast("cpu", half, enabled=half is not None):
        loss = module.training_step(batch)
    return loss, torch.autograd.grad(loss, [each for each in module.parameters() if each.requires_grad])


@pytest.mark.parametrize("name", with_marks(sorted(MODELS.keys() - NETWORKS)))
def test_autocast_does_not_change_a_step_without_a_network(name):
    module, batch = prepared(name, torch.float32)
    # Copies, since a guide may carry state from step to step.
    expected = loss_and_gradients(copy.deepcopy(module), batch)
    for half in HALVES:
        same(loss_and_gradients(copy.deepcopy(module), batch, half), expected)


@pytest.mark.parametrize("half", HALVES)
@pytest.mark.parametrize("name", NETWORKS[1:])
def test_only_the_network_runs_in_half_precision(name, half):
    module, batch = prepared(name, torch.float32)
    networks, features = [each for each in module.modules() if isinstance(each, torch.nn.Sequential)], []
    hooks = [each.register_forward_hook(lambda _, __, result: features.append(result)) for each in networks]
    found = loss_and_gradients(module, batch, half)[0]
    assert {each.dtype for each in features} == {half}
    for hook, network in zip(hooks, networks, strict=True):
        hook.remove()
        network.register_forward_hook(lambda _, __, result: features.pop(0).detach().float() + 0 * result)
    same(found, loss_and_gradients(module, batch)[0])


@pytest.mark.parametrize("name", ["regression_linear", "table", "markov", "covariate_newton"])
def test_half_precision_data_are_read_as_float32(name):
    model, rows, _ = model_case(name, dtype=torch.bfloat16)
    losses = []
    for dtype in (torch.bfloat16, torch.float32):
        module = tc.training.CopulaModule(copy.deepcopy(model))
        module._logs = False
        loader = module.dataloaders(*(None if each is None else each.to(dtype) for each in rows))[0]
        losses.append(loss_and_gradients(module, next(iter(loader)))[0])
    same(*losses)


def test_warnings_still_name_the_callers_line():
    model, rows, _ = model_case("regression_linear")
    with pytest.warns(tc.FitWarning) as fitting:
        tc.fit(model, *rows, method="mcmc", chains=2, warmup=1, draws=4, progress=False)
    with pytest.warns(tc.ApproximationWarning) as conditioning:
        DISTRIBUTIONS["vine"](torch.tensor).condition({0: 0.3, 2: 0.6})
    assert {each.filename for each in (*fitting, *conditioning)} == {__file__}


def train(precision):
    model, rows, new = model_case("regression_network", dtype=torch.float32)
    module, seen = tc.training.CopulaModule(model), set()
    loaders = module.dataloaders(*rows)
    next(each for each in module.modules() if isinstance(each, torch.nn.Sequential)).register_forward_hook(
        lambda _, __, result: seen.add(result.dtype)
    )
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    lightning.Trainer(max_steps=8, accelerator="cpu", precision=precision, **quiet).fit(module, *loaders)
    return module.posterior(fallback=False, draws=100, progress=False), new, seen


@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
def test_lightnings_mixed_precision_follows_float32():
    scores = []
    for precision in ("32-true", "bf16-mixed"):
        posterior, new, seen = train(precision)
        assert (torch.bfloat16 in seen) == (precision == "bf16-mixed")
        scores.append(posterior.log_score(*new))
    assert_close(*scores, rtol=0, atol=0.05)


def test_a_guide_in_half_precision_is_refused():
    with pytest.raises(ValueError, match="bf16-mixed"):
        train("bf16-true")


@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
def test_a_whole_fit_and_its_predictions_ignore_autocast():
    def scores():
        model, rows, new = model_case("regression_linear", dtype=torch.float32)
        posterior = tc.fit(model, *rows, method="mcmc", chains=2, warmup=3, draws=5, progress=False)
        return posterior.log_score(*new), posterior.predict(new[1]).mean

    with torch.autocast("cpu", torch.bfloat16):
        found = scores()
    same(found, scores())
