"""Dense formulas in NumPy, and kernels and data for the tests."""

import gpytorch
import numpy as np
import torch
from scipy import stats
from scipy.spatial.distance import cdist

import torchcop as tc

LOGNORMAL = torch.distributions.LogNormal(torch.tensor(0.0).double(), 1.0)


class DeepKernel(gpytorch.kernels.Kernel):
    def __init__(self, features=2):
        super().__init__()
        layers = torch.nn.Linear(features, 16), torch.nn.Tanh(), torch.nn.Dropout(0.2), torch.nn.Linear(16, 2)
        self.network, self.base = torch.nn.Sequential(*layers), gpytorch.kernels.RBFKernel()

    def forward(self, x1, x2, **options):
        return self.base.forward(self.network(x1), self.network(x2), **options)


def matern(left, right, lengthscale):
    distance = np.sqrt(5) * cdist(left / lengthscale, right / lengthscale)
    return (1 + distance + distance**2 / 3) * np.exp(-distance)


def correlation(matrix, noise):
    covariance = matrix + noise * np.eye(len(matrix))
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


def log_copula(matrix, z):
    return -(np.linalg.slogdet(matrix)[1] + z @ np.linalg.solve(matrix, z) - z @ z) / 2


def log_lognormal(y):
    return stats.lognorm(1).logpdf(y)


def field(rows, features=2, lengthscale=1.0, noise=0.1, seed=0):
    """A draw from the default model, with a standard lognormal margin."""
    random = np.random.default_rng(seed)
    x = random.uniform(-2, 2, (rows, features))
    return np.exp(np.linalg.cholesky(correlation(matern(x, x, lengthscale), noise)) @ random.normal(size=rows)), x


def fit(y, x, kernel=None, inducing="auto", **options):
    """With the true margin and the covariates as they are, so that the formulas here apply."""
    model = tc.models.GaussianProcess(kernel, LOGNORMAL, inducing=inducing, standardize=False)
    return tc.fit(model, y, x, progress=False, **options)


def estimates(posterior):
    return {name: values[0, 0].numpy() for name, values in posterior.samples.items()}
