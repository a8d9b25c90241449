from tests.copulas.contract import CopulaContract
from torchcop.copulas.azzalini_skew_t import AzzaliniSkewTCopula
from torchcop.copulas.hyperbolic_skew_t import HyperbolicSkewTCopula
from torchcop.copulas.sahu_skew_t import SahuSkewTCopula


class TestSahu(CopulaContract):
    parameters = {"df": 5.0, "skewness": [0.8, -0.5], "rho": 0.5}
    build = staticmethod(SahuSkewTCopula)
    draws = 2000


class TestAzzalini(TestSahu):
    build = staticmethod(AzzaliniSkewTCopula)


class TestHyperbolic(TestSahu):
    build = staticmethod(HyperbolicSkewTCopula)
