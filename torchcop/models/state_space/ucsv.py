"""The copula of the unobserved component stochastic volatility model."""

import torch
from torch import Tensor
from torch.distributions import Distribution, HalfNormal, Kumaraswamy, MultivariateNormal, Normal, Uniform

from torchcop.inference.diagnostics import Samples
from torchcop.inference.path_guide import LOG_ROOT_TWO_PI, AutoregressivePaths
from torchcop.models.state_space._equations import (
    Cell,
    Equations,
    Laws,
    State,
    log_likelihood,
    normal_rule,
    score_bounds,
)
from torchcop.models.state_space._margin import AuxiliaryMargin
from torchcop.models.state_space.model import StateSpace
from torchcop.special._host import known_to_hold
from torchcop.special.banded import TridiagonalFactor
from torchcop.special.truncated import truncated_normal

_NODES, _PAIR_NODES = 49, 41**2


class UCSV(StateSpace):
    r"""A time series whose copula is that of a persistent mean with stochastic volatility (Smith 2023, section 4.3.3).

    .. math::
        Z_t \sim N(\mu_t, e^{\zeta_t}), \quad \mu_t \sim N(\rho_\mu \mu_{t-1}, \sigma_\mu^2), \quad
        \zeta_t \sim N(\bar\zeta + \rho_\zeta (\zeta_{t-1} - \bar\zeta), \sigma_\zeta^2).

    A copula cannot tell the mean or the variance of :math:`Z_t`, so they are set to 0 and 1. With the stationary
    variances :math:`s^2 = \sigma^2 / (1 - \rho^2)`, that gives :math:`s_\mu^2 < 1` and
    :math:`\bar\zeta = \log(1 - s_\mu^2) - s_\zeta^2 / 2`.

    The prior is uniform on :math:`\rho_\mu` and :math:`s_\mu^2`, and standard half-normal on :math:`s_\zeta`. That of
    :math:`(1 + \rho_\zeta) / 2` favours persistence, since the copula cannot see a volatility that has none. The
    paper's, :math:`1 / (\sigma_\mu^2 \sigma_\zeta^2)`, leaves the posterior improper. Override :meth:`prior` for
    another. The arguments are those of :class:`StateSpace`.
    """

    def prior(self) -> dict[str, Distribution]:
        return {
            "rho_mu": Uniform(-1.0, 1.0),
            "variance_mu": Uniform(0.0, 1.0),
            "persistence_zeta": Kumaraswamy(5.0, 1.5),
            "sd_zeta": HalfNormal(1.0),
        }

    def derive(self, p: Samples) -> Samples:
        rho_zeta = 2 * p["persistence_zeta"] - 1
        return {
            "rho_mu": p["rho_mu"],
            "sigma2_mu": p["variance_mu"] * (1 - p["rho_mu"].square()),
            "rho_zeta": rho_zeta,
            "sigma2_zeta": p["sd_zeta"].square() * (1 - rho_zeta.square()),
        }

    def stationary(self, p: Samples) -> Laws:
        variance_mu, mean_zeta, variance_zeta = _moments(p)
        return {"mu": Normal(0.0, variance_mu.sqrt()), "zeta": Normal(mean_zeta, variance_zeta.sqrt())}

    def transition(self, p: Samples, previous: State) -> Laws:
        mean_zeta = _moments(p)[1]
        return {
            "mu": Normal(p["rho_mu"] * previous["mu"], p["sigma2_mu"].sqrt()),
            "zeta": Normal(mean_zeta + p["rho_zeta"] * (previous["zeta"] - mean_zeta), p["sigma2_zeta"].sqrt()),
        }

    def observation(self, p: Samples, state: State) -> Distribution:
        return Normal(state["mu"], (state["zeta"] / 2).exp())

    @property
    def _equations(self) -> Equations:
        # A subclass with an equation of its own must not inherit the algebra of these.
        names = ("stationary", "transition", "observation", "auxiliary_margin")
        unchanged = all(getattr(type(self), name) is getattr(UCSV, name) for name in names)
        return _MeanIntegrated(self) if unchanged else Equations(self)


class _MeanIntegrated(Equations):
    """Given the volatility the model is linear and Gaussian, so inference draws that path alone."""

    def margin(self, p: Samples, refine: int = 1) -> AuxiliaryMargin:
        weights, parts = self.mixture(p, refine)
        return AuxiliaryMargin.of_centred_normals(weights, parts.scale)

    def mixture(self, p: Samples, refine: int = 1) -> tuple[Tensor, Normal]:
        variance_mu, mean_zeta, variance_zeta = _moments(p)
        weights, (nodes,) = normal_rule(1, (self.model.nodes or _NODES) * refine, mean_zeta.device)
        noise = torch.addcmul(mean_zeta, variance_zeta.sqrt(), nodes).exp()
        return weights, Normal(0.0, (variance_mu + noise).sqrt())

    def pair(self, p: Samples) -> tuple[Tensor, Distribution]:
        variance_mu, mean_zeta, variance_zeta = _moments(p)
        rho = p["rho_zeta"]
        weights, (first, fresh) = normal_rule(2, _PAIR_NODES, rho.device)
        nodes = torch.stack([first, rho * first + (1 - rho.square()).sqrt() * fresh], -1)
        variances = variance_mu + (mean_zeta + variance_zeta.sqrt() * nodes).exp()
        across = p["rho_mu"] * variance_mu * (1 - torch.eye(2).to(rho))
        return weights, MultivariateNormal(rho.new_zeros(2), torch.diag_embed(variances) + across)

    def prior(self, p: Samples, length: int) -> AutoregressivePaths:
        return AutoregressivePaths(_moments(p)[1], p["rho_zeta"], p["sigma2_zeta"], length)

    def log_weight(self, p: Samples, prior: AutoregressivePaths, paths: Tensor, z: Tensor, seen: Tensor) -> Tensor:
        r""":math:`p(z \mid \zeta) = p(z \mid \mu, \zeta) \, p(\mu) / p(\mu \mid z, \zeta)`, at the mean of the last."""
        mean_prior, precision, factor = _mean_given(p, paths, seen)
        z = z.unsqueeze(-2)
        # The joint density is flat in mu at its mode, so the mode's own gradient is not needed.
        with torch.no_grad():
            mode = factor.solve(precision * z)
        misfit = torch.addcmul(paths * seen, precision, (z - mode).square()).sum((-2, -1))
        return (
            mean_prior.log_prob(mode) - (misfit + factor.log_det()[..., 0]) / 2 + (~seen).sum().to(z) * LOG_ROOT_TWO_PI
        )

    def complete(self, p: Samples, paths: Tensor, z: Tensor, seen: Tensor) -> State:
        _, precision, factor = _mean_given(p, paths, seen)
        mean = factor.solve(precision * z.unsqueeze(-2), torch.randn_like(paths))
        return {"mu": mean[..., 0, :], "zeta": paths[..., 0, :]}

    def generate(self, p: Samples, length: int) -> State:
        return {"mu": _mean_prior(p, length).sample()[..., 0, :], "zeta": self.prior(p, length).sample()[..., 0, :]}

    def advance(self, p: Samples, state: State, cell: Cell) -> tuple[State, Tensor]:
        """The mean is drawn given the new value, so a quiet spell does not thin the particles."""
        centre, mean_zeta = p["rho_mu"] * state["mu"], _moments(p)[1]
        zeta = mean_zeta + p["rho_zeta"] * (state["zeta"] - mean_zeta)
        zeta = torch.addcmul(zeta, p["sigma2_zeta"].sqrt(), torch.randn_like(zeta))
        noise = zeta.exp()
        variance = p["sigma2_mu"] + noise
        law, surprise = Normal(centre, variance.sqrt(), validate_args=False), cell.lower - centre
        if not known_to_hold(cell.exact):
            inside = truncated_normal(*score_bounds(law, cell), torch.randn_like(zeta))[0]
            surprise = torch.where(cell.exact, surprise, law.scale * inside)
        gain = p["sigma2_mu"] / variance
        mu = torch.addcmul(torch.addcmul(centre, gain, surprise), (gain * noise).sqrt(), torch.randn_like(zeta))
        return {"mu": mu, "zeta": zeta}, log_likelihood(law, cell)


def _moments(p: Samples) -> tuple[Tensor, Tensor, Tensor]:
    r""":math:`s_\mu^2`, :math:`\bar\zeta` and :math:`s_\zeta^2`."""
    variance_mu, variance_zeta = (p[f"sigma2_{name}"] / (1 - p[f"rho_{name}"].square()) for name in ("mu", "zeta"))
    return variance_mu, (-variance_mu).log1p() - variance_zeta / 2, variance_zeta


def _mean_prior(p: Samples, length: int) -> AutoregressivePaths:
    return AutoregressivePaths(torch.zeros_like(p["rho_mu"]), p["rho_mu"], p["sigma2_mu"], length)


def _mean_given(p: Samples, zeta: Tensor, seen: Tensor) -> tuple[AutoregressivePaths, Tensor, TridiagonalFactor]:
    """The mean path's prior, with precision K; the noise's precisions E; and the factor of K + E.

    The path's posterior has the mean (K + E)^-1 E z, where the paper prints zero.
    """
    prior, precision = _mean_prior(p, zeta.shape[-1]), (-zeta).exp() * seen
    return prior, precision, prior.factor(precision)
