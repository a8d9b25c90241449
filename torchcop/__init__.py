"""Deep distributional modelling with copulas, in PyTorch."""
