"""How the Gaussian process model is fitted."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples, check_importance_weights, verdict
from torchcop.inference.likelihood import describe
from torchcop.models.base import Batch, Data, Model, TrainingPlan
from torchcop.models.gaussian_process import _sampler
from torchcop.models.gaussian_process._guide import LEARNING_RATE, SITE, SkewedGuide, SkewedNormal, Start
from torchcop.models.gaussian_process._predictive import Predictor, moments
from torchcop.models.gaussian_process._search import climb, information, shares
from torchcop.models.gaussian_process._target import Target

_WEIGHTS_RATE = 0.125  # As a share of the guide's.
_LEAST_INFORMATION = 1e-6
_FLAT_SD = 7.0  # Of a free number, which is a logarithm or a logit.
_MOST_ELSEWHERE = 0.2
_ROWS_AT_PAR = 5  # Imagined rows that need no widening, which steady it when few are held out.


class Fitting(Model):
    """The inference of :class:`GaussianProcess`.

    An exact process with no weights has its guide started at the Laplace approximation, and trained on all the rows.
    Otherwise SVI runs on minibatches, each taken as a process of its own. That trains the weights
    and comes near the peak, but is not the posterior, so :meth:`refine` then fits the guide to all the rows.

    Attributes:
        start: Where the guide starts.
        settled: Whether that is the Laplace approximation on all the training rows, with the weights frozen.
        training_rows: How many of the predictor's first rows are for training. The others are held out.
    """

    target: Target
    predictor: Predictor
    start: Start
    settled: bool
    training_rows: int
    _proposal: SkewedNormal | None = None
    _learns_weights = False

    def begin(self, training: Batch) -> None:
        self._learns_weights = self.has_weights
        self.start, self._proposal = self.target.begin(training, self.has_weights), None
        self.settled, self.training_rows = self.target.points is None and not self.has_weights, len(training["x"])

    def joint(self, batch: Batch) -> None:
        centre, root, stride = (each.to(batch["x"]) for each in self.start)
        hints: Any = {"init_value": centre, "init_scale": root.norm(dim=-1), "step_unit": stride}
        # The prior is in the factor, since GPyTorch's are on arbitrary functions of the parameters.
        free = pyro.sample(SITE, dist.Normal(centre, 1.0).to_event(1).mask(False), infer=hints)
        pyro.factor("y", self.target.log_posterior(free, batch, self.training_rows / len(batch["x"])))

    def report(self, draws: Samples) -> Samples:
        return self.target.process.by_name(self.target.process.constrain(draws[SITE]))

    # Variational inference

    def default_guide(self) -> SkewedGuide:
        return SkewedGuide(self)

    def training_plan(self) -> TrainingPlan:
        if self.settled:
            return TrainingPlan(self._guide_steps(), LEARNING_RATE)
        batch_size = 256 if self.target.points is None else max(2 * len(self.target.points), 512)
        steps = max(600, 4 * self.rows // batch_size) if self.has_weights else max(100, self.rows // batch_size)
        return TrainingPlan(steps, LEARNING_RATE, batch_size)

    def optimizer(self, guide: nn.Module, learning_rate: float) -> torch.optim.Optimizer:
        weights = [each for each in self.parameters() if each.requires_grad]
        groups: list[Any] = [{"params": guide.parameters()}, {"params": weights, "lr": _WEIGHTS_RATE * learning_rate}]
        return torch.optim.Adam(groups, learning_rate, betas=(0.9, 0.99), eps=1e-12)

    @torch.no_grad()
    def validate(self, samples: Samples, batch: Batch) -> float:
        """At the parameters' medians, and given the training rows alone. With weights, it tunes the widening."""
        values = self.target.process.joined(self.report(samples) if SITE in samples else samples).median(0).values
        loc, scale = moments(self.target.condition(values, self.predictor.batch(self.training_rows)), batch["x"])
        if self._learns_weights:
            squares = ((batch["score"] - loc) / scale).square()
            self.predictor.widening.copy_(((squares.sum() + _ROWS_AT_PAR) / (len(squares) + _ROWS_AT_PAR)).sqrt())
            scale = self.predictor.widening * scale
        return float((dist.Normal(loc, scale).log_prob(batch["score"]) + batch["log_slope"]).mean())

    def refine(self, approximation: Approximation, data: Data) -> Approximation:
        guide, trained = approximation.guide, self.settled
        if not trained:
            self._settle(approximation.sample(32)[SITE].mean(0), data.training)
        # A guide of the user's own stays as SVI left it.
        if isinstance(guide, SkewedGuide):
            guide = guide if trained else self._fit_guide(data.training)
            self._proposal = guide.distribution().detach()
        return Approximation(self, guide, approximation.example, False)

    def check(self, approximation: Approximation, data: Data) -> dict[str, Any]:
        count = min(max(self._affordable(), 64), 1000)
        result = check_importance_weights(*approximation.weighted_sample(data.training, count, 1))
        # Importance weights cannot see a peak that the guide never visits.
        if (elsewhere := 1 - float(shares(self.target.peaks)[0])) > _MOST_ELSEWHERE:
            result |= verdict([*result["problems"], f"about {elsewhere:.0%} of the posterior lies at other peaks"])
        return result | {"peaks": len(self.target.peaks)} | self._coverage()

    def _settle(self, centre: Tensor, batch: Batch) -> None:
        self.requires_grad_(False)
        self.start, self.settled = self.target.settle(centre, batch), True

    def _fit_guide(self, batch: Batch) -> SkewedGuide:
        """With too many rows to polish it, the Laplace approximation, which so many rows make good."""
        guide, steps = SkewedGuide(self), self._guide_steps() if self._affordable() >= 20 else 0
        guide.distribution()
        guide.to(batch["x"].device).polish(lambda free: self.target.log_posterior(free, batch), steps)
        return guide

    def _guide_steps(self) -> int:
        return min(max(self._affordable() // 3, 100), 60 + 30 * len(self.start.centre))

    def _affordable(self) -> int:
        return self.target.affordable(self.training_rows)

    def _coverage(self) -> dict[str, float]:
        if self.target.points is None:
            return {}
        return {"unexplained": self.target.unexplained(self.start.centre, self.predictor.batch())}

    # Exact inference

    def sample_posterior(self, batch: Batch, plan: ChainPlan, start: Samples | None = None) -> Chains:
        if not self.settled:
            self._settle(self.start.centre, batch)
        proposal = self._fit_guide(batch).distribution().detach() if self._proposal is None else self._proposal
        first = proposal.sample((plan.chains,)) if start is None else start[SITE]
        draws, divergences = _sampler.sample(
            lambda free: self.target.log_posterior(free, batch), proposal, self.target.peaks, first, plan
        )
        return Chains(self.report({SITE: draws}), divergences)

    def maximize_likelihood(self, batch: Batch) -> tuple[Samples, dict[str, Any]]:
        if not self.settled:
            self._settle(self.start.centre, batch)

        def log_likelihood(free: Tensor) -> Tensor:
            return self.target.log_likelihood(free, batch)

        best = climb(log_likelihood, self.start.centre.to(batch["x"]), self.start.root.to(batch["x"]), tolerance=1e-6)
        values, vectors = information(log_likelihood, best.position)
        covariance = (vectors / values.abs().clamp(min=_LEAST_INFORMATION)) @ vectors.T
        problems = [] if best.converged else ["the search for the maximum did not converge"]
        value, rows = best.value + float(batch["log_slope"].sum()), len(batch["x"])
        estimate = describe(best.position, covariance, value, lambda free: self.report({SITE: free}), rows, problems)
        # The length scale of an idle covariate runs off along a flat direction. That is no fault of the fit, but its
        # standard error would be a meaningless number.
        errors, flat = dict(estimate.diagnostics["standard_errors"]), []
        for name, sd in self.target.process.by_name(covariance.diagonal().sqrt()).items():
            unknown, features = (sd > _FLAT_SD).cpu(), self.axes().get(name, {}).get("feature")
            errors[name] = torch.tensor(errors[name], dtype=torch.float64).masked_fill(unknown, torch.nan).tolist()
            for index in unknown.nonzero().tolist():
                label = features[index[0]] if features else ", ".join(map(str, index))
                flat.append(f"{name}[{label}]" if index else name)
        return estimate.samples, estimate.diagnostics | {"standard_errors": errors, "flat": flat} | self._coverage()
