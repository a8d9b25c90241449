import pyro
import pyro.distributions as dist

from torchcop.inference.chains import ChainPlan
from torchcop.inference.nuts import run_nuts


def test_sites_keep_their_own_draws_whatever_their_order():
    def model(_):
        pyro.sample("last", dist.Normal(10.0, 1.0))
        pyro.sample("first", dist.Normal(-10.0, 1.0))

    samples = run_nuts(model, None, ChainPlan(1, 20, 10)).samples
    assert list(samples) == ["last", "first"]
    assert samples["first"].max() < -5 < 5 < samples["last"].min()
