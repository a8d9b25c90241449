from tests.copulas.contract import CopulaContract
from tests.copulas.elliptical import factor_from
from torchcop.copulas.student_t import StudentTCopula


class TestPair(CopulaContract):
    parameters = {"df": 3.5, "rho": 0.6}
    build = staticmethod(StudentTCopula)
    cdf_accuracy = 2e-9


class TestMatrix(CopulaContract):
    parameters = {"df": 4.5, "free": [0.7, -0.4, 0.5]}
    build = staticmethod(lambda df, free: StudentTCopula(df, scale_tril=factor_from(free)))
