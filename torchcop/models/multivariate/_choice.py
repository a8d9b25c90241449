"""From the options and the data to a family and a first estimate, by comparing candidates if asked to."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchcop.copulas import VineStructure
from torchcop.copulas.latent import Intervals
from torchcop.data import DataError
from torchcop.inference.likelihood import climb
from torchcop.models._families import Family, make_family
from torchcop.models._families.dissmann import VineFit, fit_vine
from torchcop.models._families.selection import with_selection
from torchcop.models._table.groups import numbered
from torchcop.models.multivariate._likelihood import copula_likelihood
from torchcop.models.multivariate._options import VINES, Options

_ANY_DIMENSION = ("gaussian", "student_t", "frank", "clayton", "gumbel", "joe", "clayton_180", "gumbel_180", "joe_180")
_PAIRS = ("clayton_90", "clayton_270", "gumbel_90", "gumbel_270", "joe_90", "joe_270", "bb1", "joe_clayton")
_MIXTURE = ("clayton", "gumbel")
_LARGEST_VINE = 30


class Choice(NamedTuple):
    family: Family
    start: Tensor
    stepwise_fit: VineFit | None = None
    comparison: pd.DataFrame | None = None


def choose(options: Options, intervals: Intervals, names: Sequence[Hashable]) -> Choice:
    if options.structure is not None and options.structure.dim != len(names):
        raise DataError(f"structure joins {options.structure.dim} columns, but y has {len(names)}. Make them agree.")
    if options.copula == "auto":
        return _compare(options, intervals, names)
    choice = _named(options.copula, options, intervals, names)
    if not options.selects:
        return choice
    family = with_selection(choice.family, options.prior or "semi_partial")
    return Choice(family, choice.start if options.copula in VINES else family.start(intervals.centres()))


def _named(name: str, options: Options, intervals: Intervals, names: Sequence[Hashable]) -> Choice:
    if name in VINES:
        return _vine(name, options, intervals)
    prior = "semi_partial" if options.selects else options.prior or _default_prior(*intervals.exact.shape)
    family = make_family(
        list(options.candidates or _MIXTURE) if name == "mixture" else name,
        len(names),
        prior=prior,
        factors=options.factors,
        groups=None if options.groups is None else numbered(options.groups, names, "groups")[0].tolist(),
    )
    family = family.adapt(intervals.centres())
    return Choice(family, family.start(intervals.centres()))


def _default_prior(rows: int, dim: int) -> str:
    """LKJ's pull towards zero grows with the columns. That steadies a short table, but biases a long and wide one."""
    return "inverse_wishart" if dim >= 10 and rows >= 10 * dim else "lkj"


def _vine(name: str, options: Options, intervals: Intervals) -> Choice:
    structure, pair = options.structure, options.pair
    if structure is None and name != "vine":
        structure = getattr(VineStructure, name)(intervals.exact.shape[-1])
    # The indicators decide on independence, so no earlier look at the data should.
    pair = pair or ("gaussian" if options.select else None)
    fit = fit_vine(
        intervals, pair=pair, structure=structure, truncation=options.truncation, criterion=options.criterion or "aic"
    )
    chooses = structure is None or pair is None or (not isinstance(pair, str) and isinstance(pair[0], str))
    return Choice(fit.family, fit.free, fit if (chooses if options.stepwise is None else options.stepwise) else None)


def _compare(options: Options, intervals: Intervals, names: Sequence[Hashable]) -> Choice:
    """Each candidate's maximum likelihood, with the margins as they were fitted alone."""
    (rows, dim), criterion = intervals.exact.shape, options.criterion or "bic"
    fits, records = {}, {}
    for name in options.candidates or _candidates(rows, dim):
        fit = _named(name, options, intervals, names)
        if fit.stepwise_fit is None:
            search = copula_likelihood(fit.family, intervals, 2e5, 4)
            fit = fit._replace(start=climb(search, fit.start, rows, iterations=40, tolerance=1e-6)[0])
        with torch.no_grad():
            value, size = float(copula_likelihood(fit.family, intervals, 4e6, 64)(fit.start)), fit.family.size
        fits[name] = fit
        records[name] = (size, value, 2 * size - 2 * value, size * math.log(rows) - 2 * value)
    table = pd.DataFrame.from_dict(records, "index", columns=["parameters", "log_likelihood", "aic", "bic"])
    table = table.rename_axis("copula").sort_values(criterion, kind="stable")
    return fits[table.index[0]]._replace(comparison=table)


def _candidates(rows: int, dim: int) -> list[str]:
    names = [name for name in _ANY_DIMENSION if rows > dim or name not in ("gaussian", "student_t")]
    if dim == 2:
        return ["independence", *names, *_PAIRS]
    factor = ["factor_gaussian", "factor_student_t"] * (dim > 3)
    return ["independence", *names, *factor, *["vine"] * (dim <= _LARGEST_VINE and rows > dim)]
