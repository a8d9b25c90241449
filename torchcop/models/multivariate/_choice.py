"""From the options and the data to a family and a first estimate."""

from typing import Any

from torchcop.models._families import make_family


def choose(options: Any, intervals: Any, names: Any) -> Any:
    family = make_family(options.copula, len(names), prior=options.prior or "lkj", factors=options.factors)
    return family, family.start(intervals.centres()), None, None
