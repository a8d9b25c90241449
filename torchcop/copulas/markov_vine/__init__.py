"""The stationary Markov D-vine of one or several time series."""

from torchcop.copulas.markov_vine._edges import Edge, edges
from torchcop.copulas.markov_vine._link import MarkovLink
from torchcop.copulas.markov_vine.copula import MarkovVineCopula
from torchcop.copulas.markov_vine.latent import LatentSeries
from torchcop.copulas.markov_vine.process import MarkovProcess

__all__ = ["Edge", "LatentSeries", "MarkovLink", "MarkovProcess", "MarkovVineCopula", "edges"]
