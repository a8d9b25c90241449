"""The contract, for each Archimedean family and each of its code paths."""

import functools

from tests.copulas.contract import CopulaContract
from torchcop.copulas.bb1 import BB1Copula
from torchcop.copulas.clayton import ClaytonCopula
from torchcop.copulas.frank import FrankCopula
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.joe import JoeCopula
from torchcop.copulas.joe_clayton import JoeClaytonCopula


class TestClayton(CopulaContract):
    parameters = {"theta": 2.0}
    build = staticmethod(ClaytonCopula)


class TestNegativeClayton(TestClayton):
    parameters = {"theta": -0.35}


class TestClaytonInFourDimensions(CopulaContract):
    parameters = {"theta": 0.8}
    build = staticmethod(functools.partial(ClaytonCopula, dim=4))


class TestGumbel(CopulaContract):
    parameters = {"theta": 2.0}
    build = staticmethod(GumbelCopula)


class TestGumbelInThreeDimensions(CopulaContract):
    parameters = {"theta": 1.5}
    build = staticmethod(functools.partial(GumbelCopula, dim=3))


class TestFrank(CopulaContract):
    parameters = {"theta": 5.0}
    build = staticmethod(FrankCopula)


class TestNegativeFrank(TestFrank):
    parameters = {"theta": -4.0}


class TestFrankInThreeDimensions(CopulaContract):
    parameters = {"theta": 3.0}
    build = staticmethod(functools.partial(FrankCopula, dim=3))


class TestJoe(CopulaContract):
    parameters = {"theta": 2.0}
    build = staticmethod(JoeCopula)


class TestJoeInThreeDimensions(CopulaContract):
    parameters = {"theta": 1.6}
    build = staticmethod(functools.partial(JoeCopula, dim=3))


class TestBB1(CopulaContract):
    parameters = {"theta": 0.7, "delta": 1.5}
    build = staticmethod(BB1Copula)


class TestJoeClayton(CopulaContract):
    parameters = {"theta": 1.5, "delta": 0.8}
    build = staticmethod(JoeClaytonCopula)
