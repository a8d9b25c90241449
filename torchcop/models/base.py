"""What a model gives to ``fit`` and ``Posterior``."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import pyro
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchcop.data import CovariateSchema, DataError, ResponseSchema, check_same_rows
from torchcop.data.rows import take_rows
from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples, check_importance_weights, pick
from torchcop.inference.drift import check_drift
from torchcop.inference.factor_covariance import FactorCovariance
from torchcop.inference.nuts import run_nuts
from torchcop.inference.paths import PathSummary, join_paths
from torchcop.margins._precision import without_autocast
from torchcop.models._each_row import EachRow, score_table
from torchcop.models._transforms import PairScores

Batch = dict[str, Tensor]
"""Encoded data: tensors whose first dimension is the row."""


class Data(NamedTuple):
    """The rows that a model trains on, and those, if any, that it is validated on."""

    training: Batch
    validation: Batch | None = None


@dataclass(frozen=True)
class TrainingPlan:
    """How a model would like its variational fit to run.

    Attributes:
        steps: The most gradient steps.
        learning_rate: The peak learning rate.
        batch_size: Rows in a step, or None for all. A model that sets it must scale its likelihood to the whole data.
        particles: Draws from the guide in a step.
    """

    steps: int = 2000
    learning_rate: float = 0.03
    batch_size: int | None = None
    particles: int = 1


class Model(nn.Module):
    """The base class of models. A subclass must define :meth:`joint`; every other method has a default.

    Constructing a model only records choices. :meth:`prepare` sizes it to a data set. Whatever inference learns, other
    than the draws, must be in the model's ``state_dict`` or in :meth:`export`.

    Attributes:
        standardize: Whether covariates are centred and scaled.
        broadcasts: Whether :meth:`joint` accepts a batch of draws on the left of every site, which is much faster.
        response_kind: ``"column"``, ``"table"``, ``"series"``, ``"states"`` or ``"panel"``, which picks the plots.
        members: The number of ensemble members. Above 1, it is the first axis of every latent variable.
        rows: The number of rows that the model was prepared on.
    """

    standardize: bool = True
    broadcasts: bool = False
    response_kind: str = "column"
    members: int = 1
    _response_schema: type[ResponseSchema] = ResponseSchema

    def __init__(self) -> None:
        super().__init__()
        self.rows = 0
        self.response = ResponseSchema()
        self.covariates: CovariateSchema | None = None

    @property
    def response_names(self) -> list[Hashable]:
        """The names of the response's columns."""
        return [self.response.name]

    @property
    def is_series(self) -> bool:
        """Whether a row depends on those before it, so that none can be left out. Known before :meth:`prepare`."""
        return self.response_kind in ("series", "states")

    # Data

    def prepare(self, y: Any, x: Any = None, *, split: bool = True) -> Data:
        """Check the training data, learn their schemas, and encode them.

        Args:
            y: The response.
            x: The covariates.
            split: Whether the model may hold rows out for validation.
        """
        self.learn_schemas(y, x)
        return Data(self.encode(y, x))

    def learn_schemas(self, y: Any, x: Any) -> None:
        check_same_rows(y, x)
        self.response = self._response_schema.infer(y)
        self.covariates = None if x is None else CovariateSchema.infer(x, standardize=self.standardize)
        self.rows = len(y)

    def encode(self, y: Any, x: Any = None) -> Batch:
        """Rows as the tensors that :meth:`joint` reads: by default ``"y"`` and, if there are covariates, ``"x"``."""
        check_same_rows(y, x)
        batch = {"y": self.response.encode(y)}
        if self.covariates is not None:
            batch["x"] = self.encode_covariates(x)
        return batch

    def encode_covariates(self, x: Any) -> Tensor:
        if self.covariates is None or x is None:
            raise DataError(f"{type(self).__name__} needs covariates. Pass x, with one row for each observation.")
        return self.covariates.encode(x)

    # The Pyro model

    def joint(self, batch: Batch) -> None:
        """The prior and the likelihood, as Pyro statements."""
        raise NotImplementedError(f"{type(self).__name__} must define joint(batch).")

    @without_autocast
    def forward(self, y: Any, x: Any = None) -> None:
        """Run as a Pyro model on an encoded batch, or on ``y`` and ``x``. The first data seen prepare the model."""
        if not isinstance(y, dict):
            y = self.encode(y, x) if self.rows else self.prepare(y, x, split=False).training
        if not pyro.settings.get("module_local_params") and self.has_weights:
            # Plain SVI trains only what is in the parameter store. Under a shared name it would train another model.
            for name, parameter in self.named_parameters(type(self).__name__):
                if parameter.requires_grad:
                    pyro.param(f"{name}@{id(parameter):x}", parameter)
        self.joint(y)

    @property
    def has_unknowns(self) -> bool:
        """Whether anything is left to infer after :meth:`prepare`. If not, every method is maximum likelihood."""
        return True

    def report(self, draws: Samples) -> Samples:
        """The parameters that a posterior holds, from draws of the global sites with any shape on the left."""
        return draws

    def shown(self) -> dict[str, Tensor]:
        """For a parameter with fixed or repeated entries, a mask of those that summaries and checks look at."""
        return {}

    # Variational inference

    @property
    def needs_mcmc(self) -> bool:
        """Whether ``method="auto"`` should skip the variational fit, as for discrete indicators."""
        return False

    @property
    def has_weights(self) -> bool:
        """Whether there are point-estimated parameters. SVI trains them first, whatever the method."""
        return any(parameter.requires_grad for parameter in self.parameters())

    def default_guide(self) -> Callable[..., Any]:
        return FactorCovariance(self)

    def training_plan(self) -> TrainingPlan:
        return TrainingPlan(particles=8 if self.broadcasts else 1)

    def optimizer(self, guide: nn.Module, learning_rate: float) -> torch.optim.Optimizer:
        parameters = [each for each in (*self.parameters(), *guide.parameters()) if each.requires_grad]
        return torch.optim.Adam(parameters, learning_rate, betas=(0.9, 0.99), eps=1e-12)

    def validate(self, samples: Samples, batch: Batch) -> float:
        """The mean log score of held-out rows, after tuning whatever the model tunes on them."""
        raise NotImplementedError(f"{type(self).__name__} cannot score validation rows. Define validate().")

    def refine(self, approximation: Approximation, data: Data) -> Approximation:
        """The variational fit to go on with, once SVI has ended. A model may finish it on all the rows."""
        return approximation

    def sample_variational(self, approximation: Approximation, count: int) -> Samples:
        """A variational fit's draws ``(1, count, ...)``, reported. A model with latent paths summarises them here."""
        return self.report({name: values.unsqueeze(0) for name, values in approximation.sample(count).items()})

    def check(self, approximation: Approximation, data: Data) -> dict[str, Any]:
        """Judge a variational fit: ``passed``, a list of ``problems`` in words, and the figures behind them."""
        rows = len(next(iter(data.training.values()))) * self.members
        count = 4000 if self.broadcasts and rows <= 50_000 else 1000
        return check_importance_weights(*approximation.weighted_sample(data.training, count, max(2**21 // rows, 1)))

    def check_by_mcmc(self, approximation: Approximation, data: Data) -> dict[str, Any]:
        """The check for a model with many latent values, over which importance weights reject even a good guide."""
        return check_drift(
            lambda count: pick(self.report(approximation.sample(count)), self.shown()),
            lambda plan: pick(
                self.sample_posterior(data.training, plan, approximation.sample(plan.chains))[0], self.shown()
            ),
        )

    # Streams

    @property
    def stream_obstacle(self) -> str | None:
        """Why the model needs all its rows at once, or None if it defines the two methods below.

        It is asked before :meth:`prepare` and after. With None, :meth:`joint` must multiply each row's log likelihood
        by ``batch["weight"]`` where there is one, and scale it no further.
        """
        return "each row depends on those before it" if self.is_series else "its likelihood needs all the rows at once"

    def stand_for(self, batch: Batch, rows: int, draws: Samples | None = None) -> None:
        """Having been prepared on a sample, get ready to train on ``rows`` rows.

        Without a network, training is on ``batch``, whose weights sum to that. ``draws`` are of an earlier such fit.
        """
        self.rows = rows

    def row_log_likelihoods(self, draws: Samples, batch: Batch) -> Tensor:
        """In float64, of shape ``(draws, rows)``, from draws ``(draws, ...)`` of the global sites."""
        raise NotImplementedError(f"{type(self).__name__} does not define row_log_likelihoods().")

    # Exact inference

    def sample_posterior(self, batch: Batch, plan: ChainPlan, start: Samples | None = None) -> Chains:
        """Run MCMC, by default Pyro's NUTS, and :meth:`report` it. ``start`` has the sites' values for each chain."""
        draws, divergences = run_nuts(self, batch, plan, start)
        return Chains(self.report(draws), divergences)

    @classmethod
    def sample_folds(cls, models: Sequence[Any], batches: Sequence[Batch], plan: ChainPlan) -> list[Chains]:
        """MCMC for copies of a model, each prepared on rows of its own. A sampler may run them as one batch."""
        return [model.sample_posterior(batch, plan) for model, batch in zip(models, batches, strict=True)]

    def join_chains(self, copies: Sequence[Any]) -> None:
        """Take over what :meth:`sample_posterior` left in copies of this model, which each ran some of the chains."""
        vars(self).update(vars(copies[0]))
        for name, paths in vars(copies[0]).items():
            if isinstance(paths, dict) and paths and all(isinstance(each, PathSummary) for each in paths.values()):
                setattr(self, name, {key: join_paths([vars(each)[name][key] for each in copies]) for key in paths})

    def maximize_likelihood(self, batch: Batch) -> tuple[Samples, dict[str, Any]]:
        """The estimate, with shapes ``(1, 1, ...)``, and a verdict on the search."""
        raise NotImplementedError(f"{type(self).__name__} has no method='mle'. Use 'auto', 'svi' or 'mcmc'.")

    # Results, each from draws of shape (chain, draw, ...)

    def predict(self, samples: Samples, x: Any = None, **options: Any) -> Distribution:
        raise NotImplementedError(f"{type(self).__name__} does not define predict().")

    def copula(self, samples: Samples, x: Any = None) -> Distribution:
        raise NotImplementedError(f"{type(self).__name__} does not define copula().")

    def margins(self, samples: Samples, x: Any = None) -> dict[Hashable, Distribution]:
        raise NotImplementedError(f"{type(self).__name__} does not define margins().")

    def dependence(self, samples: Samples, level: float, **options: Any) -> pd.DataFrame:
        raise NotImplementedError(f"{type(self).__name__} has no pairs of columns whose dependence it could measure.")

    def effects(self, samples: Samples, level: float, x: Any = None) -> pd.DataFrame:
        raise NotImplementedError(f"{type(self).__name__} is no sum of terms, so it has no effects to give.")

    def impute(self, samples: Samples, y: Any = None, x: Any = None, **options: Any) -> pd.DataFrame:
        raise NotImplementedError(f"{type(self).__name__} takes no missing responses, so it has none to impute.")

    def states(self, samples: Samples) -> dict[str, Any]:
        """Summaries of the latent paths, by name."""
        return {}

    def forecast(self, samples: Samples, steps: int, x: Any = None, **options: Any) -> Distribution:
        raise NotImplementedError(f"{type(self).__name__} is no time series model. Use predict().")

    def extend(self, samples: Samples, y: Any, x: Any = None) -> "Model":
        """A copy of a time series model that has also seen these rows."""
        raise NotImplementedError(f"{type(self).__name__} is no time series model. Fit it again on all the rows.")

    def log_score(self, samples: Samples, y: Any, x: Any = None) -> Tensor:
        check_same_rows(y, x)
        return self.predict(samples, x).log_prob(self.response.encode(y))

    def log_score_parts(self, samples: Samples, y: Any, x: Any = None) -> pd.DataFrame:
        """:meth:`log_score` as a sum: a column for each margin's own score, and ``"copula"`` for the rest."""
        total = self.log_score(samples, y, x)
        return score_table(total, self.log_margin_scores(samples, y, x), self.response_names, y)

    def likelihood(self, samples: Samples, y: Any = None, x: Any = None) -> pd.DataFrame:
        raise NotImplementedError(f"{type(self).__name__} gives no likelihood. Compare models by log_score().")

    def log_margin_scores(self, samples: Samples, y: Any, x: Any = None) -> Tensor:
        """The log density or mass of each new cell under its column's margin alone: ``(rows, columns)``."""
        if type(self).margins is Model.margins and len(self.response_names) == 1:
            return self.log_score(samples, y, x).unsqueeze(-1)
        (margin,) = self.margins(samples, x).values()
        return margin.log_prob(self.response.encode(y).to(next(iter(samples.values())).device)).unsqueeze(-1)

    def predict_each(self, samples: Samples, y: Any, x: Any = None, **options: Any) -> Distribution:
        """Each new row's predictive given the rows before it: batch shape ``(rows,)``, event shape ``(columns,)``."""
        check_same_rows(y, x)
        if not self.is_series:
            return EachRow.at_once(self.predict(samples, x, **options), len(y), self.response_names)

        def walk() -> Iterator[Distribution]:
            model = self
            for at in range(len(y)):
                yield model.predict(samples, take_rows(x, [at]), **options)
                model = model.extend(samples, take_rows(y, [at]), take_rows(x, [at]))

        return EachRow.in_turn(walk, len(y), self.response_names)

    def simulate(self, samples: Samples, n: int, x: Any = None) -> pd.DataFrame:
        """``n`` new rows. They cycle through the rows of ``x``, and take its index."""
        prediction = self.predict(samples, x)
        rows = prediction.batch_shape.numel()
        if n % rows:
            raise DataError(f"n={n} is not a multiple of the {rows} rows of x. Pass n={rows} for one draw a row.")
        values = prediction.sample((n // rows,)).flatten().cpu().numpy()
        index = x.index[list(range(rows)) * (n // rows)] if isinstance(x, pd.DataFrame | pd.Series) else None
        return pd.DataFrame({self.response.name: values}, index=index)

    def rosenblatt(self, samples: Samples, y: Any, x: Any, rows: int, columns: int) -> pd.DataFrame:
        """Each cell's cdf given the cells before it, drawn uniformly within a mass or a gap.

        It is of the new rows ``y``, which are at most ``rows``, or else of so many fitted ones: a table's evenly
        spaced, and a series' last. Of more than ``columns``, a model may give only so many.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define rosenblatt().")

    def pair_scores(self, samples: Samples, y: Any, x: Any, rows: int) -> PairScores:
        """The normal scores of the same rows, beside draws from their copula."""
        raise NotImplementedError(f"{type(self).__name__} does not define pair_scores().")

    def axes(self) -> dict[str, dict[str, list[Any]]]:
        """For each latent variable that has them, its axes' names and labels, in order."""
        return {}

    def choices(self) -> dict[str, Any]:
        """What the model picked where the user left it the choice."""
        return {}

    # Saving

    def arguments(self) -> dict[str, Any]:
        """Keywords that rebuild this model. Those that are not plain data are handed back by the user on loading."""
        return {}

    def export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """What :meth:`prepare` learnt from the data, as JSON and tensors."""
        covariates = None if self.covariates is None else self.covariates.to_json()
        return {"rows": self.rows, "response": self.response.to_json(), "covariates": covariates}, {}

    def restore(self, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        """The inverse of :meth:`export`. It leaves the model ready for ``load_state_dict``."""
        self.rows, self.response = description["rows"], self._response_schema.from_json(description["response"])
        covariates = description["covariates"]
        self.covariates = None if covariates is None else CovariateSchema.from_json(covariates)
