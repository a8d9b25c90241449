"""The half of the regression model that is fitted: its Pyro program, its guides, its checks and its sampler."""

import math
from contextlib import nullcontext
from typing import Any

import pyro
import torch
from torch import Tensor, nn

from torchcop.copulas.regression import conditional_normal
from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples, verdict
from torchcop.inference.factor_covariance import FactorCovariance
from torchcop.inference.muon import BatchedMuon
from torchcop.models.base import Batch, Data, TrainingPlan
from torchcop.models.regression import _sampler
from torchcop.models.regression._basis import apply_network, frozen_features
from torchcop.models.regression._collapsed import Collapsed
from torchcop.models.regression._design import TERM_BASES, Design
from torchcop.models.regression._guide import ConditionalGuide
from torchcop.models.regression._holdout import fit_recalibration
from torchcop.models.regression._likelihood import component_scores, log_likelihood
from torchcop.models.regression._predictive import PREDICTIVE_DRAWS, components, thin
from torchcop.nn.mlp import MLPBasis

_PILOT_ROWS = 2000
_LARGEST_PILOT_GAIN = 0.05


class Inference(Design):
    """Everything of ``Regression`` that ``fit`` calls once the data are prepared."""

    broadcasts = True

    def joint(self, batch: Batch) -> None:
        one = batch["score"].new_ones(())
        features = apply_network(self.basis, batch["x"]).to(one.dtype) if self.learnt else batch["x"]

        def sample(name: str, prior: Any) -> Tensor:
            hints = dict(self._hints.get(name, {}))
            if hints:
                hints["init_value"] = hints["init_value"].to(one).expand(self._member_shape + prior.event_shape)
            return pyro.sample(name, prior, infer=hints)  # type: ignore[arg-type]

        with pyro.plate("member", self.members, dim=-1) if self.members > 1 else nullcontext():
            values = self.shrinkage.resolve(self.shrinkage.program(sample, one))
            normal = conditional_normal(features, values["beta"], values["local_scale"], values.get("alpha"))
            log_density, used = log_likelihood(batch, *normal), self._used(batch)
            if "weight" in batch:
                pyro.factor("y", (log_density * batch["weight"]).sum(-1))
                return
            mean = log_density.mean(-1) if used is None else (log_density * used).sum(-1) / used.sum(-1).clamp(min=1)
            pyro.factor("y", mean * self.training_rows.squeeze(0))

    def report(self, draws: Samples) -> Samples:
        return self.shrinkage.select(draws)

    def _thin(self, samples: Samples, count: int = PREDICTIVE_DRAWS) -> Samples:
        """Some of the draws, for each feature."""
        # Moving each scale by itself would upset their total, which the coefficients are tied to.
        return self.shrinkage.resolve(thin(samples, count, recentre=not self.shrinkage.intercept))

    # Variational inference

    @property
    def needs_mcmc(self) -> bool:
        return self.prior == "spike_slab"

    @property
    def _conditional(self) -> bool:
        """Whether the coefficients are too tied to the scales for one Gaussian over both."""
        return self.needs_mcmc or self.basis_name in TERM_BASES

    def default_guide(self) -> nn.Module:
        return ConditionalGuide(self) if self._conditional else FactorCovariance(self, factors=4 if self.learnt else 16)

    def training_plan(self) -> TrainingPlan:
        size = max(self.rows / 1000, 1)
        if self._conditional:
            return TrainingPlan(400, 0.05, self.rows, particles=8 if size < 5 and self.width <= 64 else 4)
        if self.learnt:
            batch_size, steps, rate = round(128 * size**0.3), round(540 * size**0.37), 0.01
            if self.basis_name == "module":
                steps, rate = 4 * steps, 0.003
        else:
            batch_size, steps, rate = max(4096, self.rows // 50), 800, 0.05
        # However large the table, every row is seen a few times.
        steps = max(steps, 4 * self.rows // batch_size)
        return TrainingPlan(steps, rate, batch_size, particles=1 if self.learnt else 16 if size < 5 else 4)

    def optimizer(self, guide: nn.Module, learning_rate: float) -> torch.optim.Optimizer:
        if not self.learnt:
            return super().optimizer(guide, learning_rate)
        weights = [each for each in self.parameters() if each.requires_grad]
        matrices = list(self.basis.weights) if isinstance(self.basis, MLPBasis) else []
        groups: list[dict[str, Any]] = [
            {"params": [each for each in weights if not any(each is other for other in matrices)]},
            {"params": list(guide.parameters()), "lr": learning_rate if matrices else 3 * learning_rate},
            {"params": matrices, "orthogonal": True, "weight_decay": 0.01},
        ]
        return BatchedMuon(groups, learning_rate, betas=(0.9, 0.95), weight_decay=0.0, fused=True)

    def validate(self, samples: Samples, batch: Batch) -> float:
        if not self.learnt:
            terms = component_scores(batch, *components(batch["x"], self._thin(samples), "draws"))
            return float(terms.logsumexp(-1).mean()) - math.log(terms.shape[-1])
        factors, log_scores = self._recalibrated_scores(samples, batch)
        self.recalibration.copy_(factors)
        return float(log_scores.mean())

    def _recalibrated_scores(self, samples: Samples, batch: Batch) -> tuple[Tensor, Tensor]:
        features = frozen_features(self.basis, batch["x"]).to(self.recalibration)
        return fit_recalibration(*components(features, self._thin(samples), "moments"), batch)

    def check(self, approximation: Approximation, data: Data) -> dict[str, Any]:
        """Under a fixed basis, by importance weights. Under a learnt one, by whether a short MCMC run predicts better.

        The coefficients of learnt features mean nothing apart from their predictions, and most directions of them are
        so weakly identified that importance weights would reject every fit.
        """
        if not self.learnt:
            return super().check(approximation, data)
        draws = approximation.sample(PREDICTIVE_DRAWS)
        some = torch.randperm(len(data.training["score"]))[:_PILOT_ROWS]
        pilot_rows = {name: values[some] for name, values in data.training.items()}
        target = self._collapsed(pilot_rows)
        start = _start_from(target, {name: values[:1] for name, values in draws.items()})
        pilot = self._cast(_sampler.sample(target, start, ChainPlan(1, 20, 10), most_steps=6).samples)
        judged = data.validation or pilot_rows
        variational = self._recalibrated_scores({name: values[None] for name, values in draws.items()}, judged)[1]
        gains = self._recalibrated_scores(pilot, judged)[1] - variational
        gain, error = float(gains.mean()), float(gains.std()) / math.sqrt(len(gains))
        failed = not gain - 2 * error <= _LARGEST_PILOT_GAIN
        problems = [f"a short MCMC run improves the log score by {gain:.2f} a row"] if failed else []
        return verdict(
            problems, mcmc_gain=gain, mcmc_gain_error=error, member_log_score=self._member_scores(draws, judged)
        )

    def _member_scores(self, draws: Samples, batch: Batch) -> Any:
        """Each member's mean log score on the rows that it did not train on, before recalibration."""
        normals = components(self._features(batch["x"]), self.shrinkage.resolve(draws), "moments")
        scores = component_scores(batch, *normals)
        return (
            (scores.masked_fill(batch["used"], math.nan) if "used" in batch else scores).nanmean(0).squeeze(0).tolist()
        )

    # Streams

    @property
    def stream_obstacle(self) -> None:
        return None

    def stand_for(self, batch: Batch, rows: int, draws: Samples | None = None) -> None:
        self.rows = self.training_rows[:] = rows
        if not self.learnt:
            self._hints = self._find_start(batch)

    def row_log_likelihoods(self, draws: Samples, batch: Batch) -> Tensor:
        values = {name: each.double().flatten(0, -2) for name, each in self.shrinkage.resolve(draws).items()}
        normal = conditional_normal(batch["x"].double(), values["beta"], values["local_scale"], values.get("alpha"))
        return log_likelihood(batch, *normal)

    # Exact inference

    def sample_posterior(self, batch: Batch, plan: ChainPlan, start: Samples | None = None) -> Chains:
        target = self._collapsed(batch)
        if start is None:
            point = _sampler.disperse(target, _sampler.find_mode(target), (plan.chains, *self._member_shape))
        else:
            point = _start_from(target, start)
        run = _sampler.sample(target, point, plan)
        return Chains(self._cast(run.samples), run.divergences)

    def maximize_likelihood(self, batch: Batch) -> tuple[Samples, dict[str, Any]]:
        if self.shrinkage.selects:
            raise ValueError(
                "prior='spike_slab' has no method='mle', since it averages over sets of terms. Use 'auto'."
            )
        target = self._collapsed(batch)
        start = _sampler.find_mode(target).theta
        estimate, value, search = _sampler.maximize_likelihood(target, start.expand(*self._member_shape, -1))
        log_slope = float((target.used * batch["log_slope"]).sum(-1).mean())
        samples = self._cast({name: values[None, None] for name, values in estimate.items()})
        return samples, search | {"log_likelihood": value / self.members + log_slope}

    def _cast(self, samples: Samples) -> Samples:
        return {name: values.to(self.recalibration) for name, values in samples.items()}


def _start_from(target: Collapsed, draws: Samples) -> _sampler.Point:
    """Chains that start at these draws, with the target adapted to the first."""
    theta, inclusion = target.pack(draws), draws["inclusion"].double() if "inclusion" in draws else None
    target.refresh(target.unpack(theta[0], None if inclusion is None else inclusion[0]))
    return _sampler.Point(theta, inclusion)
