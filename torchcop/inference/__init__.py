"""Inference algorithms that know no particular model. The variational families are public as ``torchcop.guides``."""
