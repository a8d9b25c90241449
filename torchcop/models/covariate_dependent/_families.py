"""Copulas as functions of their features' linear predictors."""

import itertools
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchcop import copulas
from torchcop.copulas import Copula
from torchcop.copulas._low_rank import Factors
from torchcop.copulas.point import Point
from torchcop.models.covariate_dependent import _joe_clayton
from torchcop.models.covariate_dependent._features import (
    COPULA_DF,
    LOADING,
    LOWER,
    SIGNED_TAU,
    TAU,
    UPPER,
    Belief,
    Feature,
)
from torchcop.special.student_t import arc_quantile

Predictors = Mapping[str, Tensor]
"""Each feature's linear predictor by name. Their shapes broadcast, to ``(..., rows)``."""

ONE_SIDED = ("joe_clayton", "clayton", "gumbel")
NAMES = (*ONE_SIDED, "student_t", "gaussian", "factor_gaussian", "factor_student_t")
_FEATURES = {"lower": LOWER, "upper": UPPER, "tau": TAU}


class Family:
    """A copula with named features."""

    name: str
    features: tuple[Feature, ...]

    def build(self, predictors: Predictors) -> Copula:
        raise NotImplementedError

    def log_density(self, predictors: Predictors, u: Point, missing: Tensor | None) -> Tensor:
        """Of the cells that are not ``missing``. Those that are must hold 1/2."""
        raise NotImplementedError

    def start(self, correlation: Tensor) -> dict[str, float]:
        """Intercepts that roughly match this correlation matrix of normal scores."""
        raise NotImplementedError

    def linked_belief(self, feature: Feature, beliefs: Mapping[str, Belief]) -> Belief:
        """What the user's beliefs say of the quantity that a feature's link gives."""
        return beliefs.get(feature.name, feature.belief)

    def measures(self, predictors: Predictors, pair: tuple[int, int]) -> dict[str, Tensor]:
        """Kendall's tau and the tail dependences of two series, and any degrees of freedom."""
        raise NotImplementedError


class PairFamily(Family):
    """A bivariate copula. Under a rotation, the features are those of the copula before it is rotated."""

    def __init__(self, name: str, features: Sequence[str] | None, rotation: int) -> None:
        self.name, self.rotation = name, rotation
        if name in ONE_SIDED:
            default = ("lower", "upper") if name == "joe_clayton" else ("tau",)
            self.features = tuple(each for key, each in _FEATURES.items() if key in (features or default))
        else:
            self.features = (SIGNED_TAU, COPULA_DF) if name == "student_t" else (SIGNED_TAU,)

    def build(self, predictors: Predictors) -> Copula:
        base = self._unrotated(predictors)
        return copulas.RotatedCopula(base, self.rotation, False) if self.rotation else base

    def log_density(self, predictors: Predictors, u: Point, missing: Tensor | None) -> Tensor:
        result = self.build(predictors)._log_prob(u)
        return result if missing is None else torch.where(missing.any(-1), 0.0, result)

    def tau_of(self, correlation: Tensor) -> float:
        """Roughly, Kendall's tau before the rotation."""
        return 2 / math.pi * math.asin(float(correlation[0, 1].clamp(-1, 1))) * (-1 if self.rotation % 180 else 1)

    def start(self, correlation: Tensor) -> dict[str, float]:
        tau = min(max(self.tau_of(correlation), 0.05 if self.name in ONE_SIDED else -0.95), 0.95)
        starts = {each.name: each.predictor(8.0 if each.name == "df" else tau) for each in self.features}
        return starts | ({"tau": -1.0} if self.name == "joe_clayton" and "tau" in starts else {})

    def linked_belief(self, feature: Feature, beliefs: Mapping[str, Belief]) -> Belief:
        if self.name != "joe_clayton" or feature.name != "tau" or "tau" not in beliefs:
            return super().linked_belief(feature, beliefs)
        tail = self.features[0]
        believed, (mean, variance) = super().linked_belief(tail, beliefs)[0], beliefs["tau"]
        ends = {tail.name: torch.tensor(tail.predictor(believed)).double(), "tau": torch.tensor([-30.0, 30.0]).double()}
        least, most = self._unrotated(ends).kendall_tau().tolist()
        if not (least < mean < most and variance < (mean - least) * (most - mean)):
            raise ValueError(
                f"Where the {tail.name} tail dependence is {believed:g}, as believed, tau lies between {least:.3f} and "
                f"{most:.3f}, so it cannot have the mean {mean:g} and the variance {variance:g}. Change either belief."
            )
        return (mean - least) / (most - least), variance / (most - least) ** 2

    def measures(self, predictors: Predictors, pair: tuple[int, int]) -> dict[str, Tensor]:
        base = self._unrotated(predictors)
        if isinstance(base, copulas.JoeClaytonCopula):
            tau = 1 - _joe_clayton.Discordance(2 / base.theta, base.delta).value
        else:
            tau = base.kendall_tau()
        corners = ("upper_left_tail", "lower_right_tail") if self.rotation % 180 else ("lower_tail", "upper_tail")
        tails = dict(zip(corners, base.tail_dependence()[:: -1 if self.rotation in (90, 180) else 1], strict=True))
        return {"kendall_tau": -tau if self.rotation % 180 else tau} | tails | _df_of(base)

    def _unrotated(self, predictors: Predictors) -> Copula:
        at = {each.name: each.bounded(predictors[each.name]) for each in self.features}
        if self.name not in ONE_SIDED:
            rho = (math.pi / 2 * (at["tau"] / 2).tanh()).sin()
            if self.name == "gaussian":
                return copulas.GaussianCopula(rho=rho, validate_args=False)
            return copulas.StudentTCopula(at["df"].exp(), rho=rho, validate_args=False)
        if self.name == "clayton":
            theta = 2 * at["tau"].exp() if "tau" in at else _joe_clayton.delta_of(at["lower"])
            return copulas.ClaytonCopula(theta, validate_args=False)
        if self.name == "gumbel":
            theta = 1 + at["tau"].exp() if "tau" in at else _joe_clayton.theta_of(at["upper"])
            return copulas.GumbelCopula(theta, validate_args=False)
        if "tau" not in at:
            theta, delta = _joe_clayton.theta_of(at["upper"]), _joe_clayton.delta_of(at["lower"])
        elif "lower" in at:
            theta, delta = _joe_clayton.given_lower(at["lower"], at["tau"])
        else:
            theta, delta = _joe_clayton.given_upper(at["upper"], at["tau"])
        return copulas.JoeClaytonCopula(theta, delta, validate_args=False)


class FactorFamily(Family):
    """A factor Gaussian or t copula. Loadings above the diagonal are zero, so that the factors cannot rotate."""

    def __init__(self, name: str, series: Sequence[str], factors: int) -> None:
        self.name, self.shape = name, (len(series), factors)
        self.places = {
            f"{series[row]}.loading{column + 1 if factors > 1 else ''}": (row, column)
            for row, column in itertools.product(range(len(series)), range(factors))
            if column <= row
        }
        loadings = tuple(LOADING._replace(name=key) for key in self.places)
        self.features = (*loadings, COPULA_DF) if name == "factor_student_t" else loadings

    def build(self, predictors: Predictors) -> Copula:
        if self.name == "factor_gaussian":
            return copulas.FactorGaussianCopula(self._loadings(predictors), validate_args=False)
        return copulas.FactorStudentTCopula(COPULA_DF.value(predictors["df"]), self._loadings(predictors), False)

    def log_density(self, predictors: Predictors, u: Point, missing: Tensor | None) -> Tensor:
        if missing is None:
            return self.build(predictors)._log_prob(u)
        # A series with no loading and a score of zero adds nothing, except to the t's count of dimensions.
        loadings = torch.where(missing.unsqueeze(-1), 0.0, self._loadings(predictors))
        if self.name == "factor_gaussian":
            return copulas.FactorGaussianCopula(loadings, validate_args=False)._log_prob(u)
        df = COPULA_DF.value(predictors["df"])
        scaled = arc_quantile(df.unsqueeze(-1), u.log - u.log_complement).sinh()
        quadratic, half_log_det = Factors(loadings).quadratic(scaled)
        half, seen = df / 2, (~missing).sum(-1).to(df)
        constant = (half + seen / 2).lgamma() + (seen - 1) * half.lgamma() - seen * (half + 0.5).lgamma()
        kernels = (half + 0.5) * scaled.square().log1p().sum(-1) - (half + seen / 2) * quadratic.log1p()
        return constant - half_log_det + kernels

    def start(self, correlation: Tensor) -> dict[str, float]:
        # Principal components, since zero loadings are a saddle point.
        values, vectors = torch.linalg.eigh(correlation)
        factors = self.shape[1]
        scaled = vectors[:, -factors:] * (values[-factors:] - values[:-factors].mean()).clamp(min=0.05).sqrt()
        triangle = torch.linalg.qr(scaled.T).R.T
        triangle = triangle * torch.where(triangle.diagonal() < 0, -1, 1)
        loadings = triangle / (1 - triangle.square().sum(-1, keepdim=True)).clamp(min=0.02).sqrt()
        return {key: float(loadings[place]) for key, place in self.places.items()} | {"df": math.log(8)}

    def measures(self, predictors: Predictors, pair: tuple[int, int]) -> dict[str, Tensor]:
        loadings = self._loadings(predictors, pair)
        copula: Copula = copulas.FactorGaussianCopula(loadings, validate_args=False)
        if self.name == "factor_student_t":
            copula = copulas.FactorStudentTCopula(COPULA_DF.value(predictors["df"]), loadings, False)
        lower, upper = copula.tail_dependence()
        return {"kendall_tau": copula.kendall_tau(), "lower_tail": lower, "upper_tail": upper} | _df_of(copula)

    def _loadings(self, predictors: Predictors, rows: Sequence[int] | None = None) -> Tensor:
        given = {place: predictors[key] for key, place in self.places.items()}
        zero = given[0, 0].new_zeros(())
        places = itertools.product(rows or range(self.shape[0]), range(self.shape[1]))
        entries = torch.broadcast_tensors(*(given.get(place, zero) for place in places))
        return torch.stack(entries, -1).unflatten(-1, (-1, self.shape[1]))


def _df_of(copula: Copula) -> dict[str, Tensor]:
    return {"df": copula.df} if isinstance(copula, copulas.StudentTCopula | copulas.FactorStudentTCopula) else {}
