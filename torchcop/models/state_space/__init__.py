"""Implicit state space copulas."""

from torchcop.models.state_space.model import StateSpace
from torchcop.models.state_space.ucsv import UCSV

__all__ = ["UCSV", "StateSpace"]
