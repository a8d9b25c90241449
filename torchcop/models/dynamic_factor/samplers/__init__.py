"""MCMC for dynamic factor copulas. docs/factor-samplers.md describes the steps."""

from torchcop.models.dynamic_factor.samplers._scheme import sample

__all__ = ["sample"]
