"""The copula process of a GPyTorch kernel."""

from torchcop.models.gaussian_process.model import GaussianProcess

__all__ = ["GaussianProcess"]
