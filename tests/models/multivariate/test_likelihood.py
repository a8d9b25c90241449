"""Maximum likelihood against published fits and likelihoods written out by hand."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.optimize import minimize, minimize_scalar

import torchcop as tc
from torchcop.models import Multivariate


def mle(y, *arguments, x=None, **options):
    return tc.fit(Multivariate(*arguments, **options), y, x, method="mle")


def estimates(posterior, *names):
    return [float(posterior.samples[name]) for name in names]


def test_frank_on_ranks_is_the_published_fit(data_folder):
    posterior = mle(pd.read_csv(data_folder / "rdj.csv", index_col="date"), "frank", "rank")
    assert estimates(posterior, "theta") == pytest.approx([2.866565], abs=2e-5)
    assert posterior.diagnostics["log_likelihood"] == pytest.approx(323.384, abs=1e-3)


def test_losses_and_expenses_are_the_published_fit(data_folder):
    table = pd.read_csv(data_folder / "loss_alae.csv")
    joint = mle(table[["loss", "alae"]], "gumbel", "lognormal")
    found = estimates(joint, "loss.loc", "loss.scale", "alae.loc", "alae.scale", "theta")
    assert found == pytest.approx([9.377219, 1.671410, 8.524221, 1.428552, 1.468238], abs=0.004)
    assert found == pytest.approx([9.37370, 1.67003, 8.52283, 1.42850, 1.46772], abs=1e-4)
    staged = mle(table[["loss", "alae"]], "gumbel", "lognormal", two_stage=True)
    assert float(staged.margins()["loss"].loc) == pytest.approx(np.log(table["loss"]).mean(), abs=1e-4)
    assert list(staged.samples) == ["theta"]


def test_censored_and_missing_normals_are_the_full_information_fit():
    random = np.random.default_rng(0)
    a, b = random.multivariate_normal([1, -2], [[1, 1.2], [1.2, 4]], 300).T
    capped, hidden = b > -0.5, (a > 1.5) & (b <= -0.5)
    seen = ~capped & ~hidden
    y = pd.DataFrame({"b": np.where(hidden, np.nan, np.minimum(b, -0.5)), "a": a, "capped": capped})

    def loss(p):
        rho, a_loc, a_scale, b_loc, b_scale = p
        given = stats.norm(b_loc + rho * b_scale * (a - a_loc) / a_scale, b_scale * np.sqrt(1 - rho**2))
        return (
            -stats.norm.logpdf(a, a_loc, a_scale).sum() - given.logpdf(b)[seen].sum() - given.logsf(-0.5)[capped].sum()
        )

    best = minimize(loss, [0.5, 1, 1, -2, 2], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9})
    posterior = mle(y, "gaussian", "normal", censored={"b": "capped"})
    names = ["rho", "a.loc", "a.scale", "b.loc", "b.scale"]
    assert estimates(posterior, *names) == pytest.approx(best.x, abs=1e-3)
    assert posterior.diagnostics["log_likelihood"] == pytest.approx(-best.fun, abs=1e-5)
    steps = 1e-3 * np.eye(5)
    curvature = [
        [sum(s * t * loss(best.x + s * i + t * j) for s in (1, -1) for t in (1, -1)) for i in steps] for j in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 4e-6)))
    assert posterior.summary().loc[names, "sd"].tolist() == pytest.approx(errors, rel=0.01)


def test_counts_have_the_mass_of_their_rectangles():
    margins = [torch.distributions.Poisson(2.0), torch.distributions.Poisson(3.0)]
    y = tc.JointDistribution(tc.ClaytonCopula(2.0), margins).sample((300,)).numpy()

    def log_mass(theta):
        def cdf(i, j):
            with np.errstate(divide="ignore"):
                return (
                    stats.poisson.cdf(y[:, 0] - i, 2) ** -theta + stats.poisson.cdf(y[:, 1] - j, 3) ** -theta - 1
                ) ** (-1 / theta)

        return np.log(cdf(0, 0) - cdf(1, 0) - cdf(0, 1) + cdf(1, 1))

    best, posterior = minimize_scalar(lambda theta: -log_mass(theta).sum(), bounds=(1, 3)).x, mle(y, "clayton", margins)
    assert estimates(posterior, "theta") == pytest.approx([best], abs=1e-4)
    assert posterior.log_score(y).numpy() == pytest.approx(log_mass(best), abs=1e-3)
    exact = tc.JointDistribution(tc.ClaytonCopula(best), margins)
    measures = posterior.dependence(draws=20).xs(("y0", "y1"), level=(1, 2))
    assert measures.loc["kendall_tau", "mean"] == pytest.approx(float(exact.kendall_tau()), abs=0.005)
    assert measures.loc["spearman_rho", "mean"] == pytest.approx(float(exact.spearman_rho()), abs=0.003)
    many = exact.sample((50_000,)).T
    assert measures.loc["kendall_tau_normalised", "mean"] == pytest.approx(stats.kendalltau(*many)[0], abs=0.01)
    assert measures.loc["spearman_rho_normalised", "mean"] == pytest.approx(stats.spearmanr(*many)[0], abs=0.01)
    assert measures.loc["lower_tail", "mean"] == pytest.approx(2 ** (-1 / best), abs=1e-4)
    assert (measures["5%"] <= measures["mean"]).all()


def test_probit_margins_make_the_multivariate_probit():
    random = np.random.default_rng(1)
    x = random.normal(2, 3, (200, 1))
    y = np.array([0.3, -0.5]) + x * [0.2, 0.3] + random.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 200) > 0
    posterior = mle(y, x=x, standardize=False)
    assert set(posterior.model.choices()["margins"].values()) == {"probit"}

    def log_likelihood(p):
        t, weights = np.polynomial.legendre.leggauss(40)
        a, b = ((2 * y - 1) * (p[1::2] + x * p[2::2])).T[..., None]
        end = (p[0] * (2 * y - 1).prod(-1))[:, None]
        r = end * (t + 1) / 2  # Plackett's identity.
        slope = np.exp(-(a**2 - 2 * r * a * b + b**2) / (2 - 2 * r**2)) / (2 * np.pi * np.sqrt(1 - r**2))
        return np.log((stats.norm.cdf(a) * stats.norm.cdf(b))[:, 0] + (end * slope) @ weights / 2).sum()

    found = estimates(posterior, "rho", "y0.intercept", "y0.coefficients", "y1.intercept", "y1.coefficients")
    assert found == pytest.approx(minimize(lambda p: -log_likelihood(p), found).x, abs=1e-3)


@pytest.mark.parametrize(
    ("truth", "name"),
    [
        (tc.RotatedCopula(tc.GumbelCopula(2.0), 90), "gumbel_90"),
        (tc.GumbelCopula(1.8, 3), "gumbel"),
        (tc.IndependenceCopula(2), "independence"),
    ],
)
def test_auto_finds_the_family_and_shows_the_comparison(truth, name):
    posterior = mle(truth.sample((500,)), "auto", "uniform")
    table = posterior.model.comparison
    assert posterior.summary().attrs["copula"] == table.index[0] == name
    assert table["bic"].is_monotonic_increasing
    assert table["bic"].iloc[0] == pytest.approx(posterior.diagnostics["bic"], abs=0.01)


def test_frank_follows_a_negative_relation():
    assert estimates(mle(tc.FrankCopula(-4.0).sample((500,)), "frank", "rank"), "theta")[0] == pytest.approx(
        -4, abs=0.8
    )


def test_what_has_no_maximum_is_refused():
    with pytest.raises(tc.DataError, match="4 rows and 6 columns"):
        mle(torch.randn(4, 6))
    with pytest.raises(ValueError, match="Selection averages"):
        mle(torch.randn(30, 3), select=True)
