"""The one place where the numerics look at a tensor's values, to skip work that cannot change the result."""

from torch import Tensor


def known_to_hold(condition: Tensor) -> bool:
    """Whether every element is true, where that is free to learn.

    Off the CPU the answer is always no, since asking would stall the device. A caller must therefore get the same
    result from doing the work as from skipping it.
    """
    return condition.device.type == "cpu" and bool(condition.all())
