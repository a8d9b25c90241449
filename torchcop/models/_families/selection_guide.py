"""A variational family for a copula's indicators and the parameters that go with them."""

import math
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad

from torchcop.copulas.latent import log_density, walk
from torchcop.inference.curvature import Metric, fit_metric
from torchcop.inference.maximize import maximize
from torchcop.models._families.selection_base import SelectingFamily

_FACTORS = 5
_LARGEST_CORRECTION = 6.0
_WALKS = 4
# Only the draws that include an edge tell of it, so its gradients are noisy. These slow the steps that follow them.
_LOADING_UNIT, _CORRECTION_UNIT = 0.25, 0.4


class SelectionGuide(nn.Module):
    r"""Independent indicators, and a factor-covariance Gaussian over the numbers that they keep and the margins' own.

    An edge that is out has no numbers, so they cost nothing in the objective (Titsias and Lázaro-Gredilla 2011). An
    indicator's gradient is the estimator of Gregor et al. (2014), which is unbiased if the objective is quadratic in
    it. It says nothing of an edge that is never drawn as out. So the log odds are Laplace's approximation, plus a
    learnt correction that is bounded.

    Args:
        model: A ``Multivariate`` model that selects.
    """

    origin: Tensor
    unit: Tensor
    evidence: Tensor

    def __init__(self, model: Any) -> None:
        super().__init__()
        # In a tuple, so that it is not taken for a part of the guide.
        self._model, self._ready = (model,), False

    @property
    def family(self) -> SelectingFamily:
        return self._model[0].family

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw the sites ``"copula"`` and ``"margins"``. Takes the model's arguments."""
        if not self._ready:
            self._setup()
        family, size = self.family, len(self.origin)
        source = dist.Normal(self.origin.new_zeros(size + _FACTORS + family.edges), 1.0).to_event(1).mask(False)
        noise = pyro.sample("_selection_noise", source, infer={"is_auxiliary": True})
        own, shared, coins = noise.split([size, _FACTORS, family.edges], -1)
        log_odds = self.log_odds()
        probability = log_odds.sigmoid()
        inclusion = (torch.special.ndtr(coins) < probability).to(noise)
        slope = (inclusion - probability.detach()).abs() / 2
        inclusion = inclusion + slope * (log_odds - log_odds.detach())
        kept = pad(inclusion[..., family.owners], (0, size - family.numbers), value=1.0)
        loadings = _LOADING_UNIT * self.loadings
        white = own + shared @ loadings.mT
        numbers = self.origin + self.unit * self.loc + self.log_scale.exp() * white
        log_mass = (inclusion * log_odds.detach() + logsigmoid(-log_odds.detach())).sum(-1)
        free = torch.cat([numbers[..., : family.numbers], inclusion], -1)
        draws = {
            "copula": pyro.sample("copula", dist.Delta(free, log_mass + self._log_density(white, kept, loadings), 1))
        }
        if size > family.numbers:
            draws["margins"] = pyro.sample("margins", dist.Delta(numbers[..., family.numbers :], event_dim=1))
        return draws

    def log_odds(self) -> Tensor:
        """Of each indicator."""
        family, evidence = self.family, self.evidence
        if family.nested:
            mean, log_scale = (
                each.detach()[: family.edges] for each in (self.origin + self.unit * self.loc, self.log_scale)
            )
            evidence = (mean / log_scale.exp()).square() / 2 + log_scale + math.log(2 * math.pi) / 2
            evidence = evidence + family.log_slab_at_zero
        prior = family.prior_log_odds(evidence.sigmoid())
        return (
            evidence + prior + _LARGEST_CORRECTION * (_CORRECTION_UNIT * self.correction / _LARGEST_CORRECTION).tanh()
        )

    def _log_density(self, white: Tensor, kept: Tensor, loadings: Tensor) -> Tensor:
        """Of the numbers that are kept, by Woodbury's identity."""
        used = kept.unsqueeze(-1) * loadings
        identity = torch.eye(_FACTORS, dtype=white.dtype, device=white.device)
        root = torch.linalg.cholesky_ex(identity + used.mT @ loadings).L
        along = torch.linalg.solve_triangular(root, used.mT @ white.unsqueeze(-1), upper=False).squeeze(-1)
        alone = kept * (self.log_scale + (white.square() + math.log(2 * math.pi)) / 2)
        return along.square().sum(-1) / 2 - root.diagonal(dim1=-2, dim2=-1).log().sum(-1) - alone.sum(-1)

    @torch.no_grad()
    def _setup(self) -> None:
        model, family = self._model[0], self.family
        start = model.start.to(model.observed["lower"])[: family.numbers]
        scale, evidence = torch.full_like(start, model.rows**-0.5), start.new_zeros(family.edges)
        if not family.nested:
            start, scale, evidence = _laplace(model, start, scale)
        margins = model.fitted_margins.initial().to(start)
        scale = torch.cat([scale, torch.full_like(margins, model.rows**-0.5)])
        for name, value in {"origin": torch.cat([start, margins]), "unit": 2 * scale, "evidence": evidence}.items():
            self.register_buffer(name, value)
        self.loc, self.log_scale = nn.Parameter(torch.zeros_like(scale)), nn.Parameter(scale.log())
        # Zero loadings are a saddle point.
        self.loadings = nn.Parameter(scale.new_empty(len(scale), _FACTORS).normal_(std=0.01))
        self.correction = nn.Parameter(torch.zeros_like(evidence))
        self._ready = True


def _laplace(model: Any, start: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With every edge in and the margins at their start: the mode, the sds there, and each edge's log Bayes factor."""
    family, cells = model.family, model.fitted_margins.cells(model.observed)[0]
    shares = None if cells.exact.all() else cells.lower.new_empty(_WALKS, 1, 1, *cells.exact.shape).normal_()

    def log_joint(free: Tensor) -> Tensor:
        copula = family.copula(free.view(-1, 1, 1, family.size))
        rows = log_density(copula, cells.lower) if shares is None else walk(copula, cells, shares)[1].logsumexp(0)
        return rows.sum(-1).view(free.shape[:-1]) + family.log_prior(free)

    def full(numbers: Tensor) -> Tensor:
        return log_joint(family.complete(numbers))

    metric = fit_metric(full, start[None], Metric(scale), at_once=4, reach=0.01)
    mode = start + metric.push(maximize(lambda at: full(start + metric.push(at)), 0 * start, iterations=15).position)
    precision = fit_metric(full, mode[None], metric, at_once=4).precision()
    scale = (precision.diagonal() if precision.dim() == 2 else precision).rsqrt()
    whole, dropped = family.complete(mode), pad(torch.eye(family.edges).to(mode), (family.numbers, 0))
    without = torch.cat([log_joint(whole - each) for each in dropped.split(4)])
    owners = torch.tensor(family.owners, device=mode.device)
    widths = torch.zeros_like(without).index_add(0, owners, scale.log() + math.log(2 * math.pi) / 2)
    return mode, scale, log_joint(whole) - without - math.log(family.edges) + widths
