"""Dynamic stochastic factor copulas (Creal and Tsay 2015)."""
