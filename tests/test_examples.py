"""Each example runs, and what it claims about its windows, its joint density and its features is true."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcop as tc
from examples import recurrent_basis, several_responses


def assert_printed(scores, rows, output):
    for name, score in scores.items():
        assert score.shape == (rows,)
        assert score.isfinite().all()
        assert any(name in line and line.endswith(f"{score.mean():.3f}") for line in output.splitlines())


@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
def test_recurrent_basis_runs(capsys):
    assert_printed(recurrent_basis.main(days=200, window=5, width=4, steps=100), 40, capsys.readouterr().out)


def test_a_window_holds_only_the_days_before_its_response():
    # Day t has a range of t + 1 percent and a return of t percent, so each number tells its day.
    day = np.arange(8.0)
    prices = pd.DataFrame({"High": np.exp((day + 1) / 100), "Low": 1.0, "Close": np.exp(day.cumsum() / 100)})
    y, x = recurrent_basis.ranges_and_windows(prices, window=3)
    before = torch.tensor([[1.0, 2, 3], [2, 3, 4], [3, 4, 5], [4, 5, 6]])
    torch.testing.assert_close(y - 1, torch.tensor([4.0, 5, 6, 7]))
    torch.testing.assert_close(x, torch.stack([(before + 1).log(), before], -1))


def test_several_responses_runs(capsys):
    assert_printed(several_responses.main(steps=20), 10 * 7 * 48, capsys.readouterr().out)


def test_joined_heads_equal_a_dense_normal_on_the_scores_far_into_the_tails():
    y, x = torch.randn(200, 3, dtype=torch.float64).exp(), torch.randn(200, 2, dtype=torch.float64)
    model = several_responses.JointRegression(y, x, "gaussian").double().requires_grad_(False)
    model.copula.linear.weight.normal_()
    for head in model.margins:
        head.margin = torch.distributions.LogNormal(*y.new_tensor([0.0, 1.0]))  # The normal score is then log y.
        head.noise_weight.normal_()
    # A probability transform held as a plain number would round to 1 in the last two rows.
    scores = y.new_tensor([[0.3, -1.0, 0.5], [12.0, 11.0, -0.5], [-15.0, 2.0, 14.0]])
    joint = model(x[:3])
    loc, scale = (torch.cat([getattr(each, name) for each in joint.margins], -1) for name in ("loc", "scale"))
    covariance = scale[:, :, None] * joint.copula.correlation * scale[:, None]
    dense = [stats.multivariate_normal.logpdf(*row) for row in zip(scores, loc, covariance, strict=True)]
    torch.testing.assert_close(joint.log_prob(scores.exp()), y.new_tensor(dense) - scores.sum(-1), rtol=1e-9, atol=0)


def test_joined_heads_learn_a_dependence_that_moves_with_x():
    x = 2 * torch.rand(4000, 1) - 1
    first, noise = torch.randn(2, 4000, 1)
    y = torch.cat([(first + x).exp(), 0.8 * x * first + (1 - 0.64 * x**2).sqrt() * noise - x], -1)
    model = several_responses.JointRegression(y[:3000], x[:3000], "gaussian")
    several_responses.train(model, (y[:3000], x[:3000]), (y[3000:], x[3000:]), steps=100)
    grid = torch.tensor([-0.75, 0.0, 0.75])
    # The 750 rows near a point give Kendall's tau a standard error of at most 0.025.
    torch.testing.assert_close(model(grid[:, None]).kendall_tau(), (0.8 * grid).asin() * 2 / torch.pi, atol=0.1, rtol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
def test_pretrained_basis_learns_from_the_titles(capsys):
    pytest.importorskip("transformers", reason="transformers is missing: install the extra 'examples'")
    from examples import pretrained_basis

    try:
        basis = pretrained_basis.TextBasis(pretrained_basis.NETWORK)
    except OSError as error:
        pytest.skip(f"{pretrained_basis.NETWORK} cannot be had: {error}")
    assert not tc.models.Regression(basis).learnt
    unpadded = torch.tensor(basis.tokenizer(["nurse"]).input_ids)
    torch.testing.assert_close(basis(basis.tokenize(["nurse"])), basis(unpadded))

    scores = pretrained_basis.main(rows=2000, draws=50)
    assert_printed(scores, 500, capsys.readouterr().out)
    gain = scores["regression copula"] - scores["the margin, without the title"]
    assert gain.mean() > 2 * gain.std() / len(gain) ** 0.5
