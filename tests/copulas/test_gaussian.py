from tests.copulas.contract import CopulaContract
from tests.copulas.elliptical import correlation_from
from torchcop.copulas.gaussian import GaussianCopula


class TestPair(CopulaContract):
    parameters = {"rho": -0.6}
    build = staticmethod(GaussianCopula)
    cdf_accuracy = 2e-9


class TestMatrix(CopulaContract):
    parameters = {"free": [0.7, -0.4, 0.5]}
    build = staticmethod(lambda free: GaussianCopula(correlation_from(free)))
