import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch.utils.data import DataLoader, TensorDataset

import torchcop as tc
from torchcop.models import Regression
from torchcop.training import CopulaModule

pytestmark = pytest.mark.filterwarnings(r"ignore:::lightning\..*")


def trainer(**options):
    return lightning.Trainer(
        **{"logger": False, "enable_checkpointing": False, "enable_model_summary": False} | options
    )


def curved(rows):
    x = torch.randn(rows, 2)
    return x[:, 0].abs() + 0.2 * torch.randn(rows), x


def loader(*tensors, shuffle=False):
    return DataLoader(TensorDataset(*tensors), batch_size=100, shuffle=shuffle)


def test_own_trainer_with_the_modules_loaders(train, held_out, default_fit, capsys):
    module = CopulaModule(Regression(members=4))
    trainer(max_steps=200, check_val_every_n_epoch=5).fit(module, *module.dataloaders(*train))
    assert "validation_loss" in capsys.readouterr().out
    posterior = module.posterior(fallback=True)
    assert posterior.log_score(*held_out).mean() > default_fit.log_score(*held_out).mean() - 0.15
    assert posterior.model is not module.model


def test_own_trainer_with_plain_loaders():
    module = CopulaModule(Regression(members=2))
    trainer(max_epochs=30).fit(module, loader(*curved(500), shuffle=True), loader(*curved(300)))
    assert module.posterior().log_score(*curved(2000)).mean() > 0.19 - 0.2  # The truth scores 0.19.


def test_a_fixed_basis_on_minibatches_finds_the_exact_posterior():
    x = torch.randn(400, 2, dtype=torch.float64)
    y, module = 0.5 * x[:, 0] + torch.randn(400), CopulaModule(Regression("linear", prior="ridge"))
    exact = tc.fit(module.model, y, x, method="mcmc", draws=400, warmup=100, progress=False).summary()
    trainer(max_steps=500, enable_progress_bar=False).fit(module, loader(y, x, shuffle=True))
    ours = module.posterior(fallback=False).summary()
    assert ((ours["mean"] - exact["mean"]).abs() / exact["sd"]).max() < 0.3


@pytest.mark.parametrize("own_callback", [False, True])
def test_early_stopping_returns_to_the_best_state(own_callback):
    noise = [loader(torch.randn(rows), torch.randn(rows, 8)) for rows in (100, 300)]
    module = CopulaModule(Regression(members=1), patience=None if own_callback else 0.1)
    run = trainer(max_epochs=400, callbacks=[EarlyStopping("validation_loss", patience=40)] * own_callback)
    run.fit(module, *noise)
    diagnostics = module.posterior(fallback=False).diagnostics
    assert diagnostics["steps"] == diagnostics["best_step"] + 40 < 400
    assert diagnostics["validation_log_score"] > -run.callback_metrics["validation_loss"] + 0.01


def test_training_resumes_from_a_checkpoint(tmp_path):
    data, first, second = loader(*curved(200)), CopulaModule(Regression()), CopulaModule(Regression())
    run = trainer(max_epochs=2)
    run.fit(first, data, data)
    run.save_checkpoint(tmp_path / "last.ckpt")
    run = trainer(max_epochs=3)
    run.fit(second, data, data, ckpt_path=tmp_path / "last.ckpt")
    assert run.global_step == 6
    torch.testing.assert_close(second.model.basis.frequency, first.model.basis.frequency, atol=0.05, rtol=0)


def test_mistakes_are_named():
    y, x = curved(100)
    with pytest.raises(RuntimeError, match="not been trained"):
        CopulaModule(Regression()).posterior()
    with pytest.raises(tc.DataError, match="response first"):
        trainer(max_steps=1).fit(CopulaModule(Regression()), loader(x, y))
    with pytest.warns(tc.FitWarning, match="no validation loader"):
        trainer(max_steps=1).fit(CopulaModule(Regression()), loader(y, x))


@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
@pytest.mark.parametrize("kind", ["frame", "loader", "own network"])
def test_a_module_loads_from_lightnings_checkpoint(kind, train, tmp_path):
    def model():
        return Regression(torch.nn.Linear(2, 3)) if kind == "own network" else Regression(members=2, hidden=(4,))

    module, run, path = CopulaModule(model()), trainer(max_steps=3, enable_progress_bar=False), tmp_path / "last.ckpt"
    y, x = (each[:60] for each in train) if kind == "frame" else curved(60)
    run.fit(module, *([loader(y, x)] if kind == "loader" else module.dataloaders(y, x)))
    run.save_checkpoint(path)
    if kind == "own network":
        with pytest.raises(ValueError, match="Pass model="):
            CopulaModule.load_from_checkpoint(path)
    loaded = CopulaModule.load_from_checkpoint(path, **({"model": model()} if kind == "own network" else {}))
    scores = [each.posterior(fallback=False, draws=20).log_score(y, x) for each in (module, loaded)]
    torch.testing.assert_close(*scores, rtol=0, atol=0)


def test_a_resumed_trainer_holds_out_the_same_rows_and_refuses_others(tmp_path, monkeypatch):
    monkeypatch.setattr("torchcop.training._module_state._MOST_BYTES", 0)
    (y, x), path, held = curved(60), tmp_path / "last.ckpt", []
    for steps in (2, 4):
        module = CopulaModule(Regression(members=1), patience=None)
        run = trainer(max_steps=steps, enable_progress_bar=False)
        loaders = module.dataloaders(y, x)
        run.fit(module, *loaders, ckpt_path=path if held else None)
        run.save_checkpoint(path)
        held.append(next(iter(loaders[1]))["score"])
    assert torch.equal(*held)
    with pytest.raises(tc.DataError, match="Pass it again"):
        CopulaModule.load_from_checkpoint(path)
    assert CopulaModule.load_from_checkpoint(path, y=y, x=x)._steps == 4
    with pytest.raises(tc.DataError, match="other rows"):
        CopulaModule.load_from_checkpoint(path, y=y + 1, x=x)
