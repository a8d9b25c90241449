"""State equations of a user's own, and ways to set a model up without fitting it."""

import torch
from pyro.distributions import Logistic
from torch.distributions import Beta, Normal, Uniform

import torchcop as tc
from torchcop.inference.paths import PathSummary

STANDARD = Normal(0.0, 1.0)


class NoisyAR(tc.models.StateSpace):
    """Its copula is Gaussian, with the correlation ``share * rho**lag``."""

    def prior(self):
        return {"rho": Uniform(-1.0, 1.0), "share": Beta(2.0, 2.0)}

    def stationary(self, p):
        return {"level": Normal(0.0, p["share"].sqrt())}

    def transition(self, p, previous):
        return {"level": Normal(p["rho"] * previous["level"], (p["share"] * (1 - p["rho"] ** 2)).sqrt())}

    def observation(self, p, state):
        return Normal(state["level"], (1 - p["share"]).sqrt())


class ClosedNoisyAR(NoisyAR):
    def auxiliary_margin(self, p):
        return STANDARD


class Leverage(tc.models.StateSpace):
    """Two dependent states, with a nonlinear equation and noise that is not Gaussian."""

    def prior(self):
        return {"rho": Uniform(0.0, 0.9), "link": Uniform(-1.0, 1.0)}

    def stationary(self, p):
        return {"a": STANDARD, "b": lambda now: Normal(p["link"] * now["a"].tanh(), 0.4)}

    def transition(self, p, previous):
        return self.stationary(p) | {"a": Normal(p["rho"] * previous["a"], (1 - p["rho"] ** 2).sqrt())}

    def observation(self, p, state):
        return Logistic(state["a"], (state["b"] / 2).exp())


def correlation(rho, share, length):
    lags = (torch.arange(length)[:, None] - torch.arange(length)).abs()
    return torch.where(lags == 0, 1.0, share * torch.as_tensor(rho, dtype=torch.float64) ** lags)


def known(model, y, x=None, **parameters):
    """A posterior that is sure of its parameters. Its kept paths are zero, so only filtering informs it."""
    model.prepare(y, x)
    zeros = torch.zeros(400, len(y), dtype=torch.float64)
    model.paths = {name: PathSummary(zeros[0], zeros[0], zeros.float()) for name in model.state_names}
    samples = {name: torch.full((1, 400), value, dtype=torch.float64) for name, value in parameters.items()}
    return tc.Posterior(model, samples, "mcmc", {"passed": True, "problems": []})
