"""Fits from a DataLoader, against those that hold all the rows."""

import lightning
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torchcop as tc
from tests.training.test_resuming import assert_same, fit_through_kills
from torchcop import models
from torchcop.inference.chains import ChainPlan
from torchcop.inference.diagnostics import bulk_ess, pick
from torchcop.training import _stream
from torchcop.training._team import Team

pytestmark = pytest.mark.filterwarnings(r"ignore:::lightning\..*")


class Chunks(IterableDataset):
    def __init__(self, *tensors):
        self.tensors = tensors

    def __iter__(self):
        return zip(*(each.split(700) for each in self.tensors), strict=True)


def loader(*tensors):
    return DataLoader(Chunks(*tensors), batch_size=None)


def linear(rows):
    """Sorted by the response, and with a category that a uniform sample would miss."""
    x = torch.randn(rows, 3)
    x[:, 2] = (torch.arange(rows) < 12).float()
    y = (0.8 * x[:, 0] - 0.3 * x[:, 1] + x[:, 2] + torch.randn(rows)).mul(0.5).exp()
    return y.sort().values, x[y.argsort()]


def assert_near_exact(posterior, *rows):
    """Within the bounds of a variational fit's own check, of MCMC on all the rows under the same margins."""
    model = posterior.model
    exact = pick(model.sample_posterior(model.encode(*rows), ChainPlan(2, 40, 150)).samples, model.shown())
    for name, ours in pick(posterior.samples, model.shown()).items():
        if not ours.numel():
            continue
        error, sd = bulk_ess(exact[name]).rsqrt(), exact[name].std((0, 1))
        assert ((ours.mean((0, 1)) - exact[name].mean((0, 1))).abs() / sd < 0.3 + 3 * error).all(), name
        assert ((ours.std((0, 1)) / sd).log().abs() < 0.2 + 3 * error).all(), name


def test_a_regression_has_the_posterior_of_all_the_rows():
    y, x = linear(20_000)
    model = models.Regression("linear", prior="ridge")
    posterior = tc.fit(model, loader(y, x), sample_rows=512, steps=300, progress=False)
    assert (posterior.method, posterior.diagnostics["rows"], posterior.diagnostics["passed"]) == ("svi", 20_000, True)
    assert_near_exact(posterior, y, x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
@pytest.mark.parametrize("kind", ["table", "margins", "counts", "features"])
def test_other_models_have_the_posterior_of_all_the_rows(kind, tmp_path):
    x = torch.randn(8000, 2, dtype=torch.float64)
    table = torch.randn_like(x) + (0.5 + 0.3 * x[:, :1]) * torch.randn_like(x[:, :1])
    model, rows = {
        "table": (models.Multivariate("gumbel"), (table,)),
        "margins": (models.Multivariate(margins="normal"), (table, x)),
        "counts": (models.Regression("linear", prior="ridge"), (torch.poisson((x[:, 0] / 2).exp()), x)),
        "features": (models.CovariateDependent("gaussian", "rank", select=False), (table, x)),
    }[kind]
    posterior = tc.fit(model, loader(*rows), sample_rows=512, steps=300, progress=False)
    assert posterior.diagnostics["stream_error"] < 0.35
    assert_near_exact(posterior, *rows)
    posterior.save(tmp_path / "fit")
    some = [each[:5] for each in rows]
    torch.testing.assert_close(tc.load(tmp_path / "fit").log_score(*some), posterior.log_score(*some))


def test_the_first_pass_knows_the_quantiles_and_the_rare_rows():
    y, x = linear(50_000)
    summary = _stream.Stream(loader(y, x), 500, 0, Team(), False).summary
    for column, table in ((y, summary.table[0]), (x[:, 1], summary.table[1][:, 1])):
        ranks = torch.searchsorted(column.sort().values, table.sort().values) / len(column)
        # A uniform sample of 500 would be off by about 0.04.
        assert (ranks - (torch.arange(500) + 0.5) / 500).abs().max() < 0.006
    assert summary.table[1][:, 2].unique().tolist() == [0, 1]
    assert summary.weights[summary.chosen[1][:, 2] == 1].tolist() == [1.0] * 12
    assert abs(summary.weights.sum() / len(y) - 1) < 4 / 500**0.5
    assert summary.ordered
    order = torch.randperm(len(y))
    shuffled = _stream.Stream(loader(y[order], x[order]), 500, 0, Team(), False).summary
    assert (shuffled.digest, shuffled.ordered) == (summary.digest, False)
    assert _stream.Stream(loader(y[order], x), 500, 0, Team(), False).summary.digest != summary.digest


def test_a_network_sees_every_row_but_those_that_validate():
    class Plain:
        encode = staticmethod(lambda y: {"y": y})

    stream = _stream.Stream(loader(torch.arange(3000.0)), 256, 0, Team(), False)
    batches = _stream.StreamBatches(stream, Plain(), 100, held=30)
    batches.steps = 45
    whole = torch.stack([batch["y"] for batch in batches])
    assert set(whole.flatten().tolist()) == set(range(3000)) - set(stream.summary.sample[0][:30].tolist())
    batches.place, batches.steps = {"taken": 37}, 8
    assert torch.equal(torch.stack([batch["y"] for batch in batches]), whole[37:])


def curved(rows):
    x = torch.randn(rows, 2)
    return x[:, 0].abs() + 0.2 * torch.randn(rows), x


@pytest.mark.slow
def test_a_streamed_network_predicts_as_well_as_one_in_memory():
    (y, x), new, model = curved(6000), curved(4000), models.Regression(members=4)
    shuffled = DataLoader(TensorDataset(y, x), batch_size=500, shuffle=True)
    streamed = tc.fit(model, shuffled, sample_rows=2048, steps=400, progress=False)
    gains = streamed.log_score(*new) - tc.fit(model, y, x, steps=400, progress=False).log_score(*new)
    assert gains.mean() > -0.01 - 3 * gains.std() / len(gains) ** 0.5
    assert streamed.model.rows > 5700


@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
@pytest.mark.slow
@pytest.mark.parametrize("learnt", [False, True])
def test_a_stream_resumes(learnt, monkeypatch, tmp_path):
    model = models.Regression(members=1, hidden=(4,)) if learnt else models.Multivariate()
    y, x = curved(600)
    rows = DataLoader(TensorDataset(y, x) if learnt else TensorDataset(x), batch_size=64, shuffle=True)
    options = {"sample_rows": 256, "steps": 16, "draws": 20, "progress": False}
    resumed, names = fit_through_kills(monkeypatch, tmp_path, 7 if learnt else 17, model, rows, **options)
    assert names[0] == "sample"
    assert_same(resumed, tc.fit(model, rows, **options))
    with pytest.raises(tc.DataError, match="differs in its data"):
        tc.fit(model, loader(x + 1), checkpoint=tmp_path, **options)


def test_auto_gives_the_variational_fit_and_says_so():
    with pytest.warns(tc.FitWarning, match="usually fitted by MCMC.*MCMC needs the rows in memory"):
        posterior = tc.fit(
            models.Regression("linear", prior="spike_slab"), loader(*curved(100)), steps=2, progress=False
        )
    assert posterior.method == "svi"


def test_mistakes_are_named():
    class Once(IterableDataset):
        rows = iter(Chunks(torch.randn(600, 2)))

        def __iter__(self):
            return self.rows

    (y, x), regression = curved(600), models.Regression("linear")
    late = torch.cat([y, torch.tensor([np.nan])]), torch.cat([x, x[:1]])
    for model, rows, options, message in [
        (models.MarkovVine(), loader(y), {}, "MarkovVine cannot stream.*depends on those before"),
        (models.GaussianProcess(), loader(y, x), {}, "GaussianProcess cannot stream"),
        (models.Multivariate(), loader(x.round()), {}, "cannot stream.*discrete"),
        (regression, loader(y, x), {"method": "mcmc"}, "needs all the rows in memory"),
        (regression, loader(y, x), {"x": x}, "Leave x out"),
        (regression, loader(y, x), {"batch_size": 10}, "sample_rows, not batch_size"),
        (regression, loader(x, y), {}, "response first"),
        (regression, loader(*late), {}, "loader's rows.*missing"),
        (regression, DataLoader([]), {}, "no batches"),
        (regression, DataLoader([{"y": 1.0}]), {}, r"tensors \(y, x\)"),
        (models.Multivariate(), DataLoader(Once(), batch_size=None), {}, "600 rows at first, and then 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            tc.fit(model, rows, sample_rows=256, steps=1, progress=False, **options)


@pytest.mark.slow
def test_the_module_holds_only_a_sample_of_its_loader(monkeypatch):
    monkeypatch.setattr(_stream, "_MOST_ROWS", 256)
    x = torch.randn(2000, 2, dtype=torch.float64) @ torch.tensor([[1.0, 0.6], [0.0, 0.8]], dtype=torch.float64)
    module = tc.training.CopulaModule(models.Multivariate())
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_model_summary", "enable_progress_bar"], False)
    lightning.Trainer(max_steps=150, **quiet).fit(module, loader(x))
    assert len(module._data.training["lower"]) == 256
    rho = module.posterior().samples["correlation"][..., 0, 1]
    sd = (1 - 0.6**2) / (1 + 0.6**2) ** 0.5 / len(x) ** 0.5
    assert abs(rho.mean() - x.T.corrcoef()[0, 1]) < sd
    assert 0.7 < rho.std() / sd < 1.4
