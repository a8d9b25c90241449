import json
import pickle

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from scipy import stats

import torchcop as tc
from tests.models.volatility.volatility_reference import EQUITY, simulate
from torchcop.data import DataWarning
from torchcop.models._volatility import NAMES, PanelMargins, check_margins
from torchcop.special import Probability

KINDS = ["sv", "rank", "garch", "gaussian_sv", "uniform", "garch_t", "sv"]
COLUMNS, MOVING = list("abcdefg"), [0, 2, 3, 5, 6]


@pytest.fixture(scope="module")
def y():
    values, random = simulate(EQUITY, 180, len(KINDS))[0], np.random.default_rng(0)
    values[:, 4] = random.uniform(size=180)
    values[random.uniform(size=values.shape) < 0.05] = values[:40, 0] = values[149, :3] = np.nan
    return torch.tensor(values)


@pytest.fixture(scope="module")
def margins(y):
    return PanelMargins.fit(KINDS, y[:150], COLUMNS)


def _same_cells(first, second):
    torch.testing.assert_close(first.probability.normal_score, second.probability.normal_score)
    torch.testing.assert_close(first.log_density, second.log_density)


def test_new_rows_never_change_earlier_ones(margins, y):
    whole, by_parts = margins.extend(y[150:]), margins.extend(y[150:151]).extend(y[151:151]).extend(y[151:170])
    assert (margins.rows, by_parts.rows) == (150, 170)
    _same_cells(whole.cells(), by_parts.extend(y[170:]).cells())
    _same_cells(whole.cells(), whole.cells(free=whole.free))
    cells = whole.cells()
    assert torch.equal(cells.missing, y.isnan())
    assert not cells.log_density[cells.missing].any()
    assert (cells.probability.value[cells.missing] == 0.5).all()


def test_quantiles_invert_the_transforms(margins, y):
    values = margins.quantile(margins.cells().probability, 0)
    torch.testing.assert_close(values.masked_fill(y[:150].isnan(), torch.nan), y[:150], equal_nan=True)


def test_a_path_has_the_transforms_that_made_it(margins):
    p = Probability(torch.rand(2, 8, len(KINDS), dtype=torch.float64))
    found = margins.extend(margins.paths(p)[1]).cells(150).probability.value
    torch.testing.assert_close(found[:, [*MOVING, 4]], p.value[1][:, [*MOVING, 4]])
    torch.testing.assert_close(found[:, 1], p.value[1, :, 1], rtol=0, atol=0.01)


def test_ranks_are_among_the_observed_training_rows(margins, y):
    seen = ~y[:150, 1].isnan()
    ranks = stats.rankdata(y[:150, 1][seen]) / (int(seen.sum()) + 1)
    np.testing.assert_allclose(margins.cells().probability.value[seen, 1], ranks)
    record = margins.to("cpu").extend(y[:1].index_fill(1, torch.tensor(1), 1e3)).cells(150)
    assert ranks.max() < record.probability.value[0, 1] < 1
    assert PanelMargins.fit("rank", y, COLUMNS).volatility() is None


def test_units_and_neighbours_do_not_matter(margins, y):
    scaled = PanelMargins.fit(KINDS[:4], y[:150, :4] / 100 + 0.01, COLUMNS[:4])
    ours, theirs = margins.cells(), scaled.cells()
    torch.testing.assert_close(theirs.probability.value, ours.probability.value[:, :4], rtol=0, atol=1e-4)
    shift = np.log(100) * ~theirs.missing * torch.tensor([1, 0, 1, 1])
    torch.testing.assert_close(theirs.log_density, ours.log_density[:, :4] + shift, rtol=0, atol=1e-3)
    torch.testing.assert_close(100 * scaled.volatility().mean, margins.volatility().mean[:, :4], rtol=0.1, atol=0)


def test_a_saved_or_pickled_copy_goes_on_alike(margins, y):
    description, tensors = margins.export()
    stored = json.loads(json.dumps(description)), safetensors.torch.load(safetensors.torch.save(tensors))
    for copy in (PanelMargins.restore(*stored, COLUMNS), pickle.loads(pickle.dumps(margins))):
        _same_cells(copy.extend(y[150:]).cells(), margins.extend(y[150:]).cells())
        assert torch.equal(copy.volatility().draws, margins.volatility().draws)
        pd.testing.assert_frame_equal(copy.estimates(), margins.estimates())


@pytest.mark.parametrize("kind", NAMES[:4])
def test_wild_values_and_stale_prices_leave_the_estimates_alone(kind):
    y = torch.tensor(simulate(EQUITY, 300, 1, seed=3)[0]).repeat(1, 4)
    y[100, 1], y[200, 1], y[100:160, 2], y[::2, 3] = 1e4, -1e30, 0.0, 0.0
    y = torch.cat([y, y.masked_fill((y == 0) | (y.abs() > 1e3), torch.nan)[:, 1:]], 1)
    with pytest.warns(DataWarning) as caught:
        margins = PanelMargins.fit(kind, y, range(7))
    wild, stale = (str(each.message) for each in caught)
    assert "column '1' has a value more than 50" in wild
    assert "column '2' (like '3') often repeats" in stale
    estimate, sd = (margins.estimates()[name].unstack().to_numpy() for name in ("estimate", "sd"))
    assert (np.abs(estimate[1:4] - estimate[4:]) < 0.3 * sd[4:]).all()
    cells = margins.cells()
    assert cells.log_density.isfinite().all()
    assert cells.probability.normal_score.isfinite().all()
    assert cells.probability.log_complement[100, 1] < -20


def test_new_rows_in_other_units_are_noticed(margins, y):
    with pytest.warns(DataWarning, match="In the new rows, column 'c' has a value more than 50"):
        margins.extend(y[150:] * torch.tensor([1, 1, 100, 1, 1, 1, 1]))


def test_prices_are_told_from_returns():
    with pytest.warns(DataWarning, match="column 'close' moves like a price"):
        PanelMargins.fit("garch", 100 + torch.randn(200, 1).cumsum(0), ["close"])


def test_a_mapping_names_some_columns_and_single_precision_is_widened(y):
    with torch.inference_mode():
        margins = PanelMargins.fit({"b": "garch", -1: "garch_t"}, y[:, :3].float(), COLUMNS[:3], default="rank")
    assert margins.kinds == ["rank", "garch", "garch_t"]
    assert margins.paths(Probability(torch.tensor([[0.0, 1.0, 0.0]]))).isfinite().all()


@pytest.mark.parametrize(
    ("kind", "values", "message"),
    [
        ("uniform", [0.2, 1.0], "'a' has 1 in row 'r1'.*strictly between"),
        ("sv", [0.2, -np.inf], "'a' has -inf in row 'r1'"),
        ("rank", [np.nan, np.nan], "'a' has no values"),
        ("garch", [0.1, 0.4, 0.3], "3 usable value"),
        ("sv", [0.0] * 50, "1 of them different"),
        (["sv", "sv"], [0.0], "2 entries, but y has 1 columns"),
        ({"b": "sv"}, [0.0], "no column 'b'"),
    ],
)
def test_bad_data_is_named(kind, values, message):
    with pytest.raises(tc.DataError, match=message):
        PanelMargins.fit(kind, torch.tensor(values)[:, None], ["a"], pd.Index([f"r{at}" for at in range(len(values))]))


def test_bad_arguments_are_named(margins, y):
    with pytest.raises(ValueError, match="Did you mean 'garch'"):
        check_margins(["sv", "GARCH"])
    with pytest.raises(tc.DataError, match=r"Pass \(rows, 7\)"):
        margins.extend(y[0])
    with pytest.raises(ValueError, match=r"must end in the shape \(2, 7\)"):
        margins.quantile(Probability(torch.rand(3, 7)), 148)
