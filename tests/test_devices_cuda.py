"""CUDA against the CPU. Each test also runs on a pretended device, so that it is exercised where there is no GPU."""

import copy
import functools
from contextlib import nullcontext, suppress

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

import torchcop as tc
from tests.device_cases import DISTRIBUTIONS, MODELS, model_case, prepared, step
from tests.pretend_device import DEVICE, PretendDevice, allow_in_libraries
from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan
from torchcop.inference.diagnostics import verdict
from torchcop.special._host import known_to_hold

pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")

# Their margins or scores come from particles with a generator of the device's own.
BY_PARTICLES = {name for name in MODELS if name.startswith("factor")}


class HostRandomness(TorchDispatchMode):
    """Draws on the CPU for every device, so that one seed gives both the same noise."""

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        keywords = keywords or {}
        if torch.Tag.nondeterministic_seeded not in operation.tags or keywords.get("generator") is not None:
            return operation(*arguments, **keywords)
        tensors = [each for each in arguments if isinstance(each, torch.Tensor)]
        device = keywords.get("device") or (tensors[0].device if tensors else "cpu")
        keywords = keywords | ({"device": torch.device("cpu")} if "device" in keywords else {})
        result = operation(*tree_map_only(torch.Tensor, torch.Tensor.cpu, arguments), **keywords)
        return arguments[0].copy_(result) if operation._schema.is_mutable else result.to(device)


def on_both(names, quick):
    """Each name on CUDA, and on the pretended device, where all but the quick ones are slow tests."""
    cases = [pytest.param(name, "cuda", marks=pytest.mark.cuda) for name in names]
    cases += [pytest.param(name, "pretended", marks=[] if name in quick else [pytest.mark.slow]) for name in names]
    return pytest.mark.parametrize(("name", "device"), cases, indirect=["device"])


@pytest.fixture
def device(request, monkeypatch):
    if request.param == "cuda":
        yield torch.device("cuda", 0)
        return
    allow_in_libraries(monkeypatch)
    with PretendDevice() as mode:
        yield DEVICE
    assert not mode.faults


def close(found, expected, tolerance=1e-6):
    assert_close(tree_map_only(torch.Tensor, torch.Tensor.cpu, found), expected, rtol=tolerance, atol=tolerance)


def test_the_pretended_device_notes_what_cuda_refuses():
    with PretendDevice() as mode:
        here, there = torch.ones(2), torch.ones(2, device=DEVICE)
        assert (there[here.long()] * here[0]).device == DEVICE
        assert there.cpu().device == here.device
        assert not mode.faults
        _ = here + there, here[there.long()], there.numpy(), torch.stack([here[0], there[0]])
    assert {fault.split()[0] for fault in mode.faults} == {"add", "__getitem__", "numpy", "stack"}


@on_both(DISTRIBUTIONS, quick={"gaussian", "clayton", "vine", "joint", "asymmetric_laplace"})
def test_densities_gradients_and_draws(name, device):
    def build(device):
        def leaf(numbers):
            leaves.append(torch.tensor(numbers, dtype=torch.float64, device=device, requires_grad=True))
            return leaves[-1]

        leaves = []
        return DISTRIBUTIONS[name](leaf), leaves

    def density(distribution, leaves, value):
        log_prob = distribution.log_prob(value)
        if not log_prob.requires_grad:
            return log_prob
        return log_prob, torch.autograd.grad(log_prob.sum(), leaves, materialize_grads=True)

    here, there, count = build("cpu"), build(device), 1000
    expected, found = here[0].sample((count,)), there[0].sample((count,))
    assert found.device == device
    close(density(*there, expected[:5].to(device)), density(*here, expected[:5]))
    # Means, and the products of each column with the first, which see the dependence.
    expected, found = (each.cpu().reshape(count, -1) for each in (expected, found))
    centre = expected.mean(0)
    expected, found = (torch.cat([each, each * each[:, :1]], 1) for each in (expected - centre, found - centre))
    error = ((expected.var(0) + found.var(0)) / count).sqrt()
    assert ((found.mean(0) - expected.mean(0)).abs() <= 4.5 * error).all()


@on_both(MODELS, quick={"regression_network", "table_mixed"})
def test_a_training_step(name, device):
    module, batch = prepared(name)
    results = []
    for own, where in ((copy.deepcopy(module), device), (module, "cpu")):
        torch.manual_seed(0)
        with HostRandomness():
            loss = step(own, batch, where)
        assert loss.device == torch.device(where)
        results.append([loss, *(each.grad for each in own.parameters() if each.requires_grad)])
    # Networks are in float32.
    close(*results, 1e-4)


@pytest.fixture
def short_fit(device, monkeypatch):
    def check_drift(draw, run):
        draw(2), run(ChainPlan(2, 1, 2, None))
        return verdict([])

    # The checks and the last polish run, at a small size.
    weigh = Approximation.weighted_sample
    monkeypatch.setattr("torchcop.models.base.check_drift", check_drift)
    monkeypatch.setattr(Approximation, "weighted_sample", lambda self, data, _, at_once: weigh(self, data, 32, at_once))
    monkeypatch.setattr(tc.models.GaussianProcess, "_guide_steps", lambda _: 2)
    if device == DEVICE:
        # Stop iterations early, as the CPU does. The tests above run them all.
        monkeypatch.setattr(known_to_hold, "__code__", (lambda condition: bool(condition.all())).__code__)
    return functools.partial(tc.fit, steps=3, chains=2, warmup=2, draws=4, progress=False)


def same_noise(device):
    return HostRandomness() if device.type == "cuda" else nullcontext()


def check_results(name, posterior, new, device, folder):
    """The fit's results come out on the device, and its saved copy gives the same scores on the CPU."""
    assert {each.device for each in posterior.samples.values()} == {device}
    y, x = new
    draws = posterior.predict(None if x is None else x[:1]).sample((2,))
    assert draws.device == device
    assert draws.isfinite().all()
    assert len(posterior.simulate(len(y), x)) == len(y)
    with suppress(NotImplementedError):
        assert all(each.sample().device == device for each in posterior.margins(x).values())
    if posterior.model.is_series:
        assert posterior.extend(y, x).forecast(len(y), x).sample((2,)).isfinite().all()
    posterior.save(folder / "fit")
    fresh, _, on_host = model_case(name)
    modules = {"model": fresh} if name == "state_space" else {}
    modules |= {key: each for key, each in fresh.arguments().items() if isinstance(each, torch.nn.Module)}
    loaded, scores = tc.load(folder / "fit", modules), []
    close(posterior.samples, loaded.samples, 0)
    for each, rows in ((posterior, new), (loaded, on_host)):
        torch.manual_seed(0)
        with same_noise(device):
            scores.append(each.log_score(*rows))
    close(*scores, 0.1 if name in BY_PARTICLES and device.type == "cuda" else 1e-4)


@on_both(MODELS, quick={"autoregressive"})
def test_a_short_variational_fit_of_data_on_the_host(name, device, short_fit, tmp_path):
    fits = []
    for accelerator in (device.type, "cpu"):
        model, rows, new = model_case(name)
        with same_noise(device):
            fits.append(short_fit(model, *rows, method="svi", accelerator=accelerator))
    close(fits[0].samples, fits[1].samples, 1e-2)
    check_results(name, fits[0], new, device, tmp_path)


@on_both(MODELS, quick={"regression_linear"})
def test_a_short_chain_of_data_on_the_device(name, device, short_fit, tmp_path):
    model, rows, new = model_case(name, device)
    posterior = short_fit(model, *rows, method="mcmc")
    assert all(each.isfinite().all() for each in posterior.samples.values())
    check_results(name, posterior, new, device, tmp_path)


@on_both(["regression_linear", "table"], quick=())
def test_chains_agree_within_their_monte_carlo_error(name, device):
    summaries = []
    for seed, where in enumerate((device, "cpu")):
        model, rows, _ = model_case(name, where)
        posterior = tc.fit(model, *rows, method="mcmc", warmup=50, draws=100, seed=seed, progress=False)
        summaries.append(posterior.summary())
    error = sum(each["sd"] ** 2 / each["ess"] for each in summaries) ** 0.5
    assert ((summaries[0]["mean"] - summaries[1]["mean"]).abs() < 4.5 * error).all()
