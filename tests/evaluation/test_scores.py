import numpy as np
import pytest
import torch
from scipy import stats

import torchcop as tc


def test_crps_of_a_normal_in_closed_form():
    y = torch.tensor([-50.0, -1.0, 1.0, 4.0, 1e4], dtype=torch.float64)
    z = (y.numpy() - 1) / 2
    expected = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    np.testing.assert_allclose(
        tc.evaluation.crps(torch.distributions.Normal(torch.ones(5).double(), 2), y), expected, rtol=1e-8
    )


def test_crps_of_a_fit_by_its_definition(default_fit, held_out):
    y, prediction = held_out[0][:3], default_fit.predict(held_out[1][:3])
    grid = torch.linspace(-5, 40, 45_001, dtype=torch.float64)[:, None]
    squares = (prediction.cdf(grid) - (grid >= torch.tensor(y.to_numpy())).double()) ** 2
    np.testing.assert_allclose(
        tc.evaluation.crps(prediction, y), torch.trapezoid(squares, grid[:, 0], dim=0), atol=1e-3
    )


def test_interval_coverage():
    prediction = torch.distributions.Normal(torch.zeros(4), 1)
    assert float(tc.evaluation.interval_coverage(prediction, [0.0, 1.6, -1.7, 3.0])) == 0.5
    with pytest.raises(tc.DataError, match="3 rows"):
        tc.evaluation.interval_coverage(prediction, [0.0, 1.0, 2.0])
