"""The bias of the dynamic factor filter, against a plain particle filter of the dense copula on small panels."""

import math

import numpy as np
import pandas as pd
import torch
from _common import run, show
from scipy import stats
from torch import Tensor

import torchcop as tc
from torchcop.models.dynamic_factor._filter import REPLICATES, Pass, SeriesFilter
from torchcop.models.dynamic_factor._structure import Cells

# About the paper's posterior means, with heavier tails.
MEAN, PERSISTENCE, VARIANCE, DF = 0.8, 0.95, 0.013, 8.0


def next_states(states: Tensor) -> Tensor:
    return MEAN + PERSISTENCE * (states - MEAN) + VARIANCE**0.5 * torch.randn_like(states)


def first_states(*shape: int) -> Tensor:
    return MEAN + 10 * VARIANCE**0.5 * torch.randn(shape, dtype=torch.float64)


def correlation(states: Tensor) -> Tensor:
    """From ``(series, factors, count)`` to ``(series, series, count)``."""
    rows, columns = torch.arange(len(states))[:, None, None], torch.arange(states.shape[1])[:, None]
    loadings = torch.where(rows == columns, states.exp(), states * (rows > columns))
    scaled = loadings * (1 + loadings.square().sum(1, keepdim=True)).rsqrt()
    return (scaled[:, None] * scaled).sum(2).masked_fill(rows == rows.transpose(0, 1), 1.0)


def log_t_density(x: Tensor, matrix: Tensor) -> Tensor:
    """By Gaussian elimination, which for tiny matrices is far faster than a batch of Cholesky factors."""
    size, x, distance, log_det = len(x), x[:, None], 0.0, 0.0
    for _ in range(size):
        pivot, slope = matrix[0, 0], matrix[1:, 0] / matrix[0, 0]
        distance, log_det = distance + x[0].square() / pivot, log_det + pivot.log()
        x, matrix = x[1:] - slope * x[0], matrix[1:, 1:] - slope[:, None] * matrix[0, 1:]
    constant = math.lgamma((DF + size) / 2) - math.lgamma(DF / 2) - size / 2 * math.log(DF * math.pi)
    return constant - log_det / 2 - (DF + size) / 2 * torch.log1p(distance / DF)


def plain_filter(u: Tensor, factors: int, particles: int) -> float:
    """The log of an unbiased estimate of the likelihood, from particles of all the states together."""
    x = stats.t.ppf(u, DF)
    states, total = first_states(u.shape[1], factors, particles), -stats.t.logpdf(x, DF).sum()
    for row in torch.tensor(x):
        log_weights = log_t_density(row, correlation(states))
        total += float(log_weights.logsumexp(0)) - math.log(particles)
        points = (torch.arange(particles) + torch.rand((), dtype=torch.float64)) / particles
        states = next_states(states[..., torch.searchsorted(log_weights.softmax(0).cumsum(0)[:-1], points)])
    return total


def compare(series: int, factors: int, days: int, particles: int, repeats: int) -> dict[str, float]:
    states = [first_states(series, factors)]
    for _ in range(days - 1):
        states.append(next_states(states[-1]))
    u = tc.StudentTCopula(DF, correlation(torch.stack(states, -1)).movedim(-1, 0)).sample()
    model = tc.models.DynamicFactor(factors=factors, margins="uniform")
    model.prepare(u)
    truth = {"loading_mean": MEAN, "persistence": PERSISTENCE, "innovation_variance": VARIANCE, "df": DF}
    samples = {name: u.new_full((1, 1, *shape), truth[name]) for name, shape in model.structure.shapes.items()}
    plain = [plain_filter(u, factors, particles) for _ in range(repeats)]
    found = model.likelihood(samples).loc["copula"]
    # So small a panel does not get the filter of each series by default.
    runner = SeriesFilter(model.structure, {name: each[0, 0] for name, each in samples.items()}, None, REPLICATES)
    done = Pass.before(runner).then(runner, Cells.of(model.observed))
    return {
        "plain": np.mean(plain),
        "se": stats.sem(plain),
        "default less plain": found["log_likelihood"] - np.mean(plain),
        "error": found["error"],
        "by series less plain": float(done.scores().sum()) - np.mean(plain),
        "its error": done.error(),
    }


def main(cases: list[tuple[int, int]], days: int, particles: int, repeats: int) -> None:
    """Print the log likelihoods of simulated t panels, at the true parameters.

    Args:
        cases: The numbers of series and of factors.
        days: Of each panel.
        particles: Of the plain filter.
        repeats: Its independent runs.
    """
    torch.manual_seed(0)
    table = pd.DataFrame({case: compare(*case, days, particles, repeats) for case in cases}).T
    show(table.rename_axis(["series", "factors"]), 2)


if __name__ == "__main__":
    run(main)
