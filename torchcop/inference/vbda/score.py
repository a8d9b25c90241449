"""The score-function estimator of Loaiza-Maya and Smith (2019, algorithm 1)."""

from collections.abc import Callable, Mapping
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor, nn

from torchcop.inference.factor_covariance import FactorCovariance, FactorNormal
from torchcop.inference.traces import sample_sites
from torchcop.inference.vbda._handlers import Substitute
from torchcop.inference.vbda.gaussian import GaussianShares

# Cells times draws in one evaluation of the model. Larger pieces fall out of the processor's cache.
_PIECE = 2**14


class PlainFactorCovariance(FactorCovariance):
    r"""The same family in the paper's own parameters, ``loc``, ``loadings`` and ``scale``: :math:`\mu`, B and d.

    It starts at :math:`d = \sqrt{0.1}`. The paper's :math:`B = 0` has a score of exactly zero, and would never move, so
    B starts at noise of sd 0.01.
    """

    def values(self) -> dict[str, Tensor]:
        return {"loc": self.loc, "scale": self.scale, "loadings": self.loadings}

    def _normal(self, values: Mapping[str, Tensor] | None = None) -> FactorNormal:
        values = values or self.values()
        scale = values["scale"].abs()
        return FactorNormal(values["loc"], scale.log(), values["loadings"].tril() / scale.unsqueeze(-1))

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        super()._setup_prototype(*args, **kwargs)
        del self.loc, self.log_scale
        self.loc, self.scale = nn.Parameter(self.origin.clone()), nn.Parameter(torch.full_like(self.origin, 0.1**0.5))


class ScoreEstimator:
    r"""For each parameter, :math:`g_i = \frac1S \sum_s (f_s - \varsigma_i) \nabla_i \log q_s`, with
    :math:`f = \log h - \log q`.

    The control variate :math:`\varsigma_i = \mathrm{Cov}(f \nabla_i \log q, \nabla_i \log q) / \mathrm{Var}(\nabla_i
    \log q)` comes from the previous step's draws, so the estimate is unbiased. The first step only estimates it.

    Attributes:
        draws: :math:`S`.
        controls: The control variates, one tensor for each parameter.
    """

    def __init__(self, draws: int) -> None:
        self.draws = draws
        self.controls: list[Tensor] = []

    def surrogate(self, parameters: list[Tensor], log_ratios: Tensor, scores: list[Tensor]) -> Tensor:
        """A zero whose gradient is the estimate, from ratios ``(draws,)`` and scores ``(draws, *parameter.shape)``."""
        previous, self.controls, total = self.controls, [], log_ratios.new_zeros(())
        for at, (parameter, score) in enumerate(zip(parameters, scores, strict=True)):
            score = score.flatten(1)
            mean = score.mean(0)
            products = score * (score - mean)
            variance = products.sum(0)
            self.controls.append((log_ratios @ products / variance).masked_fill(variance == 0, 0.0))
            gradient = log_ratios @ score / len(score) - previous[at].to(mean) * mean if previous else 0 * mean
            total = total + ((parameter - parameter.detach()).flatten() * gradient).sum()
        return total

    def __call__(
        self,
        model: Callable[[], Any],
        global_guide: Callable[[], Any],
        gaussian: PlainFactorCovariance,
        shares: Mapping[str, GaussianShares],
        nesting: int,
    ) -> Tensor:
        """Draw, evaluate the model without gradients, and give the surrogate. Both callables take no arguments."""
        cells = sum(each.table_shape.numel() for each in shares.values())
        pieces = min(max(self.draws * cells // _PIECE, 1), self.draws)
        sizes = [len(range(at, self.draws, pieces)) for at in range(pieces)]
        with torch.no_grad(), poutine.block():
            parts = [_draw(model, global_guide, shares, size, nesting) for size in sizes]
        log_ratios = torch.cat([ratio for ratio, _, _ in parts])
        values = {name: torch.cat([drawn[name] for _, drawn, _ in parts]) for name in parts[0][1]}
        sites, parameters, copies, log_density = parts[0][2], [], [], 0.0  # type: Any, list[Tensor], list[Tensor], Any
        for name, value in values.items():
            owner = shares.get(name, gaussian)
            if not (own := owner.values()):
                continue
            # With a copy of the parameters for each draw, one backward pass gives every draw's score.
            spread = {key: each.detach().expand(self.draws, *each.shape).requires_grad_() for key, each in own.items()}
            guide = shares[name](sites[name], spread) if name in shares else gaussian._normal(spread)
            value = value.reshape(*spread["loc"].shape[:-1], *guide.event_shape)
            log_density = log_density + guide.log_prob(value).sum()
            parameters, copies = parameters + list(own.values()), copies + list(spread.values())
        return self.surrogate(parameters, log_ratios, list(torch.autograd.grad(log_density, copies)))


def _draw(
    model: Callable[[], Any],
    global_guide: Callable[[], Any],
    shares: Mapping[str, GaussianShares],
    count: int,
    nesting: int,
) -> tuple[Tensor, dict[str, Tensor], dict[str, Any]]:
    """Log ratios ``(count,)``, the guide's Gaussian draws by site, and the model's distributions of latent uniforms."""
    sites = {}

    def guide_to(site: Any) -> Any:
        sites[site["name"]] = site["fn"]
        return shares[site["name"]](site["fn"])

    plate = pyro.plate("_draws", count, dim=-nesting - 1)
    with poutine.trace() as proposal, plate:
        drawn = poutine.trace(global_guide).get_trace()
        with Substitute(drawn, guide_to), poutine.trace() as joint:
            model()
    proposed = sample_sites(proposal.trace)
    log_ratio: Any = 0.0
    for nodes, sign in ((sample_sites(joint.trace), 1), (proposed, -1)):
        for name, node in nodes.items():
            term = (sites.get(name, node["fn"]) if sign > 0 else node["fn"]).log_prob(node["value"]) * node["scale"]
            term = term if node["mask"] is None else torch.where(torch.as_tensor(node["mask"]), term, 0.0)
            # A term that is the same in every draw has no axis for them.
            term = term.reshape(len(term), -1).sum(1) if term.dim() > nesting else term.sum()
            log_ratio = log_ratio + sign * term
    values = {
        name: node["value"] for name, node in proposed.items() if name in shares or node["infer"].get("is_auxiliary")
    }
    return log_ratio, values, sites
