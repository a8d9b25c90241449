"""Differentiable numerics that torch lacks."""

from torchcop.special.beta import incomplete_beta, inverse_incomplete_beta
from torchcop.special.gamma import incomplete_gamma, inverse_incomplete_gamma
from torchcop.special.logspace import log1mexp, log_beta
from torchcop.special.normal import log_ndtr, ndtr
from torchcop.special.probability import Probability
from torchcop.special.roots import find_root
from torchcop.special.student_t import student_t_cdf, student_t_quantile

__all__ = [
    "Probability",
    "find_root",
    "incomplete_beta",
    "incomplete_gamma",
    "inverse_incomplete_beta",
    "inverse_incomplete_gamma",
    "log1mexp",
    "log_beta",
    "log_ndtr",
    "ndtr",
    "student_t_cdf",
    "student_t_quantile",
]
