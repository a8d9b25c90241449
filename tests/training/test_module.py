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
