"""MCMC for ``Multivariate``, with the chains as a batch."""

from torchcop.models.multivariate.samplers._scheme import sample

__all__ = ["sample"]
