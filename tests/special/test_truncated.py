import math

import mpmath
import pytest
import torch
from scipy.stats import norm, truncnorm

from torchcop.special.truncated import log_normal_mass, standardise_end, truncated_normal, truncated_share

ENDS = [(-1.0, 0.5), (-math.inf, math.inf), (2.0, math.inf), (-math.inf, -50.0), (40.0, 40.1), (-9.0, -8.999)]


@pytest.mark.parametrize(("lower", "upper"), ENDS)
def test_against_scipy_and_mpmath(lower, upper):
    shares = torch.tensor([-3.0, -0.4, 0.0, 2.5], dtype=torch.float64)
    ends = shares.new_tensor(lower), shares.new_tensor(upper)
    scores, log_mass = truncated_normal(*ends, shares)
    assert scores.numpy() == pytest.approx(truncnorm.ppf(norm.cdf(shares), lower, upper), rel=1e-9, abs=1e-12)
    with mpmath.workdps(600):
        expected = float(mpmath.log(mpmath.ncdf(upper) - mpmath.ncdf(lower)))
    assert [float(log_mass), float(log_normal_mass(*ends))] == pytest.approx([expected] * 2, rel=1e-11)
    assert truncated_share(*ends, scores).numpy() == pytest.approx(shares.numpy(), abs=1e-6)


@pytest.mark.parametrize(("lower", "upper"), ENDS[:5])
def test_gradients_pass_open_ends(lower, upper):
    def draw(mean, scale, share):
        return truncated_normal(*(standardise_end(mean.new_tensor(end), mean, scale) for end in (lower, upper)), share)

    assert torch.autograd.gradcheck(
        draw, [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.3, 0.9, 1)]
    )
