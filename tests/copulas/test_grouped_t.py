from tests.copulas.contract import CopulaContract
from torchcop.copulas.grouped_t import GroupedTCopula


class TestIndependent(CopulaContract):
    parameters = {"df": [3.0, 8.0], "rho": 0.6}
    build = staticmethod(lambda df, rho: GroupedTCopula(df, [0, 1], rho=rho))
    draws = 2000


class TestComonotone(TestIndependent):
    build = staticmethod(lambda df, rho: GroupedTCopula(df, [0, 1], rho=rho, mixing="comonotone"))
