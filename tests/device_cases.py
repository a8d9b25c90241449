"""A small case of every public distribution and of every model, for the tests of devices and of precision."""

import functools

import gpytorch
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import Normal, Uniform

import torchcop as tc
from torchcop.models import (
    UCSV,
    Autoregressive,
    CovariateDependent,
    DynamicFactor,
    GaussianProcess,
    MarkovVine,
    Multivariate,
    Regression,
)

CORRELATION = [[1.0, 0.5, 0.25], [0.5, 1.0, 0.375], [0.25, 0.375, 1.0]]
LOADINGS = [[0.75, 0.0], [0.5, 1.25], [-0.375, 0.625]]
SKEWNESS = [0.5, -0.25, 0.75]
SAMPLE = [-1.5, -0.75, -0.5, -0.125, 0.25, 0.375, 0.875, 1.25, 2.0, 2.5]


def _kernel(x):
    return (-(x - x.mT).square()).exp()


# Each takes a function from numbers to a tensor. The numbers are exact in half precision.
DISTRIBUTIONS = {
    "independence": lambda t: tc.JointDistribution(tc.IndependenceCopula(2), Normal(t([0.5, 1.0]), t(1.5))),
    "gaussian": lambda t: tc.GaussianCopula(t(CORRELATION)),
    "student_t": lambda t: tc.StudentTCopula(t(4.5), t(CORRELATION)),
    "clayton": lambda t: tc.ClaytonCopula(t(1.5), 3),
    "gumbel": lambda t: tc.GumbelCopula(t(1.5)),
    "frank": lambda t: tc.FrankCopula(t(3.0)),
    "joe": lambda t: tc.JoeCopula(t(1.5)),
    "bb1": lambda t: tc.BB1Copula(t(0.5), t(1.5)),
    "joe_clayton": lambda t: tc.JoeClaytonCopula(t(1.5), t(0.75)),
    "gumbel_mixture": lambda t: tc.GumbelMixtureCopula(*map(t, (0.5, 0.25, 0.375, 0.75, 0.625))),
    "rotated": lambda t: tc.RotatedCopula(tc.ClaytonCopula(t(1.5)), 90),
    "mixture": lambda t: tc.MixtureCopula([tc.ClaytonCopula(t(1.5)), tc.FrankCopula(t(3.0))], t([0.25, 0.75])),
    "factor_gaussian": lambda t: tc.FactorGaussianCopula(t(LOADINGS)),
    "factor_student_t": lambda t: tc.FactorStudentTCopula(t(4.5), t(LOADINGS)),
    "blocks": lambda t: tc.BlockEquicorrelationCopula(t([[0.5, 0.25], [0.25, 0.375]]), [2, 2]),
    "grouped_t": lambda t: tc.GroupedTCopula(t([4.5, 8.0]), [0, 0, 1], t(CORRELATION)),
    "sahu": lambda t: tc.SahuSkewTCopula(t(5.0), t(SKEWNESS[:2]), rho=t(0.5)),
    "azzalini": lambda t: tc.AzzaliniSkewTCopula(t(5.0), t(SKEWNESS), t(CORRELATION)),
    "hyperbolic": lambda t: tc.HyperbolicSkewTCopula(t(8.0), t(SKEWNESS), t(CORRELATION)),
    "vine": lambda t: tc.VineCopula.d_vine(
        [[tc.ClaytonCopula(t(1.5)), tc.GaussianCopula(rho=t(0.5))], [tc.FrankCopula(t(2.0))]]
    ),
    "markov_vine": lambda t: tc.MarkovVineCopula([tc.ClaytonCopula(t(1.5)), tc.GaussianCopula(rho=t(0.25))], 4),
    "autoregressive": lambda t: tc.AutoregressiveCopula(t([0.5, 0.25]), 4),
    "var": lambda t: tc.VectorAutoregressiveCopula(t([[[0.5, 0.125], [0.25, 0.375]]]), t([[1.0, 0.5], [0.5, 1.0]]), 2),
    "regression": lambda t: tc.RegressionCopula(t(LOADINGS), t([0.75, 1.5])),
    "process": lambda t: tc.GaussianProcessCopula(_kernel, t([[0.0], [0.375], [1.0]]), t(0.25)),
    "implicit": lambda t: tc.ImplicitCopula(
        dist.MultivariateNormal(t([0.0, 1.0]), scale_tril=t([[1.0, 0.0], [0.75, 1.0]])),
        Normal(t([0.0, 1.0]), t([1.0, 1.25])),
    ),
    "joint": lambda t: tc.JointDistribution(tc.GaussianCopula(t(CORRELATION)), Normal(t(SKEWNESS), t(1.5))),
    "joint_counts": lambda t: tc.JointDistribution(
        tc.GaussianCopula(rho=t(0.5)), [Normal(t(0.5), t(1.5)), dist.Poisson(t(2.5))]
    ),
    "conditional": lambda t: tc.GaussianCopula(t(CORRELATION)).condition({0: t(0.25)}),
    "conditional_joint": lambda t: DISTRIBUTIONS["joint"](t).condition({0: t(0.25)}),
    "latent": lambda t: tc.LatentUniforms(
        tc.GaussianCopula(t(CORRELATION)), t([[0.125, 0.5, 0.25]]).detach(), t([[0.5, 0.75, 0.25]]).detach()
    ),
    "asymmetric_laplace": lambda t: tc.margins.AsymmetricLaplace(t(0.5), t(1.5), t(0.75)),
    "split_t": lambda t: tc.margins.SplitT(t(0.5), t(1.5), t(0.75), t(6.0)),
    "empirical": lambda t: tc.margins.Empirical(t(SAMPLE)),
    "kernel_density": lambda t: tc.margins.KernelDensity(t(SAMPLE).detach()),
    "interpolated": lambda t: tc.margins.InterpolatedMargin(Normal(t(0.5), t(1.5))),
    "score_mixture": lambda t: tc.margins.ScoreMixture(Normal(t(0.5), t(1.5)), t([-0.5, 0.75]), t([0.5, 0.75])),
}


class NoisyAR(tc.models.StateSpace):
    def prior(self):
        return {"rho": Uniform(-1.0, 1.0), "share": dist.Beta(2.0, 2.0)}

    def stationary(self, p):
        return {"level": Normal(0.0, p["share"].sqrt())}

    def transition(self, p, previous):
        return {"level": Normal(p["rho"] * previous["level"], (p["share"] * (1 - p["rho"] ** 2)).sqrt())}

    def observation(self, p, state):
        return Normal(state["level"], (1 - p["share"]).sqrt())

    def auxiliary_margin(self, p):
        return Normal(0.0, 1.0)


def network():
    return torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 3))


def _case(kind, columns, has_covariates=False, **options):
    """Columns are named a, b and c if they are continuous, and j and k if they are counts. In g there are gaps."""
    return functools.partial(kind, **options), columns, has_covariates


def _with_network(kind, **options):
    return kind(basis=network(), **options)


GROUPS = [0, 0, 1]
MODELS = {
    "regression": _case(Regression, "a", True, hidden=(8,), members=2),
    "regression_network": _case(functools.partial(_with_network, Regression), "a", True),
    "regression_linear": _case(Regression, "a", True, basis="linear", prior="horseshoe"),
    "regression_radial": _case(Regression, "a", True, basis="radial", knots=4, heteroscedastic=True),
    "regression_counts": _case(Regression, "j", True, basis="spline", prior="spike_slab", knots=4),
    "process": _case(GaussianProcess, "a", True),
    "process_inducing": _case(
        lambda: GaussianProcess(gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()), inducing=8), "a", True
    ),
    "table": _case(Multivariate, "abc"),
    "table_mixed": _case(Multivariate, "gjk"),
    "table_margins": _case(Multivariate, "aj", True, margins=["normal", "poisson"]),
    "table_ranks": _case(Multivariate, "aj", margins="rank_likelihood"),
    "table_selection": _case(Multivariate, "abc", select=True),
    "table_t": _case(Multivariate, "ab", copula="student_t"),
    "table_clayton": _case(Multivariate, "aj", copula="clayton"),
    "table_factor": _case(Multivariate, "abc", copula="factor_gaussian"),
    "table_grouped_t": _case(Multivariate, "abc", copula="grouped_t", groups=GROUPS),
    "table_skew_t": _case(Multivariate, "ab", copula="azzalini_skew_t"),
    "table_vine": _case(Multivariate, "abc", copula="vine", pair="gumbel"),
    "table_vine_selection": _case(Multivariate, "abc", copula="vine", pair="gaussian", select=True),
    "markov": _case(MarkovVine, "a"),
    "markov_counts": _case(MarkovVine, "j", pair="gaussian", margins="discrete"),
    "markov_mixed": _case(MarkovVine, "aj", pair="gaussian"),
    "autoregressive": _case(Autoregressive, "ab", True, margins="normal"),
    "autoregressive_counts": _case(Autoregressive, "j", order=2, margins="discrete"),
    "ucsv": _case(UCSV, "g"),
    "state_space": _case(NoisyAR, "a", margin="normal"),
    "covariate": _case(CovariateDependent, "ab", True, covariates={"margins": []}),
    "covariate_garch": _case(CovariateDependent, "ab", True, copula="gaussian", margins="garch", select=False),
    "covariate_newton": _case(CovariateDependent, "ab", True, copula="clayton", margins="rank", sampler="newton"),
    "covariate_network": _case(
        functools.partial(_with_network, CovariateDependent), "abc", True, copula="factor_gaussian", margins="rank"
    ),
    "factor": _case(DynamicFactor, "gbc"),
    "factor_gaussian": _case(DynamicFactor, "abc", copula="gaussian", margins="garch", sampler="particle_gibbs"),
    "factor_grouped_t": _case(DynamicFactor, "abc", groups=GROUPS, margins="rank"),
    "factor_skew_t": _case(DynamicFactor, "abc", copula="skew_t", equicorrelation=True, margins="rank"),
}
_COSTLY = {"table_grouped_t", "table_skew_t", "table_t", "markov_mixed", "factor_grouped_t", "factor_skew_t"}
_COSTLY |= {"table_clayton", "table_margins", "table_vine_selection", "regression_radial", "process_inducing"}
_COSTLY |= {"table_factor", "table_vine", "regression_counts", "covariate_garch"}
ROWS, NEW_ROWS = 60, 3


def model_case(name, device="cpu", dtype=torch.float64):
    """An unfitted model, its training rows ``(y, x)``, and new rows. They are the same on every call."""
    make, names, has_covariates = MODELS[name]
    torch.manual_seed(0)
    noise, x = torch.randn(ROWS + NEW_ROWS, 8, dtype=torch.float64).split([6, 2], 1)
    common = noise[:, 0] + 0.6 * noise[:, 0].roll(1) + 0.5 * x[:, 0]
    columns = dict(zip("abcjk", (0.6 * common[:, None] + 0.6 * noise[:, 1:]).T, strict=True))
    columns |= {name: columns[name].exp().round().clamp(max=4) for name in "jk"}
    columns["g"] = columns["a"].index_fill(0, torch.tensor([7]), torch.nan)
    y = torch.stack([columns[each] for each in names], -1).squeeze(-1).to(device, dtype)
    x = x.to(device, dtype) if has_covariates else None
    return make(), *((y[rows], None if x is None else x[rows]) for rows in (slice(ROWS), slice(ROWS, None)))


def prepared(name, dtype=torch.float64):
    """A module on the CPU, with the default guide, and its first batch."""
    model, rows, _ = model_case(name, dtype=dtype)
    module = tc.training.CopulaModule(model)
    module._logs = False
    return module, next(iter(module.dataloaders(*rows)[0]))


def step(module, batch, device):
    """Move both, as Lightning does, and give the loss after its backward pass."""
    loss = module.to(device).training_step({name: each.to(device) for name, each in batch.items()})
    loss.backward()
    return loss


def with_marks(names, slow=_COSTLY):
    return [pytest.param(name, marks=[pytest.mark.slow] if name in slow else []) for name in names]
