"""Which family suits a site's latent values."""

import torch

from torchcop.copulas.markov_vine import LatentSeries
from torchcop.inference.vbda.grid import GridFilter

_LARGEST_HIDDEN = 0.2
_LARGEST_SHIFT = 0.2


def choose_family(site: object) -> str:
    r"""The cheapest family that is accurate for the site.

    Independent shares narrow an sd by about the hidden share :math:`h`, and move a mean by about
    :math:`h^2 R \sqrt T` sds. Where both are small, they spare a series the loop of the sequential guide.
    """
    if not isinstance(site, LatentSeries):
        return "sequential"
    # A grid would spend as much on each exact value as on an interval.
    if GridFilter.suits(site) and site.intervals.exact.double().mean() < 0.5:
        return "grid"
    hidden, strength = coarseness(site)
    if hidden < _LARGEST_HIDDEN and hidden**2 * strength * site.event_shape[0] ** 0.5 < _LARGEST_SHIFT:
        return "va2"
    return "grid" if GridFilter.suits(site) else "sequential"


@torch.no_grad()
def coarseness(site: LatentSeries) -> tuple[float, float]:
    """Roughly, :math:`h` and :math:`R` of the series whose cells hide most, as if the copula were Gaussian.

    :math:`h` is the share of a value's variance given its neighbours that its interval leaves, and :math:`R` is the
    value's multiple correlation with those neighbours.
    """
    cells, order = site.intervals, site.process.order
    nodes = torch.special.ndtri((torch.arange(16).to(cells.lower) + 0.5) / 16)
    scores = cells.place(nodes.view(-1, *[1] * cells.lower.dim()))[0].reshape(len(nodes), -1, *site.event_shape)[:, 0]
    centres, reach = scores.mean(0), min(order, (len(cells.exact) - 1) // 2)
    windows = centres.unfold(0, 2 * reach + 1, 1).mT.flatten(1)
    identity = torch.eye(windows.shape[-1]).to(windows)
    precision = torch.linalg.inv((windows.T @ windows + identity) / (len(windows) + 1)).diagonal()
    # Relative to the centres' own variance, so that it is 1 under independence however coarse the cells are.
    sharpness = (precision.view(2 * reach + 1, -1)[reach] * centres.square().mean(0)).clamp(min=1)
    hidden, worst = (scores.var(0) * sharpness).clamp(max=1).mean(0).max(0)
    return float(hidden), float(1 - 1 / sharpness[worst]) ** 0.5
