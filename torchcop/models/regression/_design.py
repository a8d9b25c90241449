"""The half of the regression model that turns data into normal scores and features, and saves what it learnt."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchcop.data import DataError, check_same_rows
from torchcop.margins import margin_from_state, margin_state, margin_to
from torchcop.margins._rules import is_discrete
from torchcop.models._margins import fit_margin, warn_of_awkward_response
from torchcop.models._table.model import within
from torchcop.models.base import Batch, Data, Model
from torchcop.models.regression import _response, _start
from torchcop.models.regression._basis import Copies, frozen_features
from torchcop.models.regression._collapsed import Collapsed
from torchcop.models.regression._extended import Extended
from torchcop.models.regression._holdout import NO_RECALIBRATION, hold_out
from torchcop.models.regression._prior import Prior
from torchcop.models.regression._response import Response
from torchcop.models.regression._terms import TermBasis
from torchcop.nn.mlp import MLPBasis

TERM_BASES = ("spline", "radial")

_LEAST_ROWS = 10


class Design(Model):
    """Its attributes are ``Regression``'s keywords, and what :meth:`prepare` makes of them."""

    basis: nn.Module
    basis_name: str
    learnt: bool
    margin: str | Distribution
    margin_choice: str | Distribution
    margin_name: str
    prior: str
    heteroscedastic: bool
    hidden: tuple[int, ...]
    holdout: float
    knots: int | None
    width: int
    response: Response
    shrinkage: Prior
    recalibration: Tensor
    training_rows: Tensor
    _response_schema = Response

    def prepare(self, y: Any, x: Any = None, *, split: bool = True) -> Data:
        self.learn_schemas(y, x)
        response, inputs = self.response.encode(y).detach(), self.encode_covariates(x).detach()
        if self.rows < _LEAST_ROWS:
            raise DataError(f"Regression needs at least {_LEAST_ROWS} rows, but y has {self.rows}. Pass more rows.")
        # Labels are read on the host, and have no precision of their own.
        if self.response.levels:
            response = response.to(inputs.device, inputs.dtype if inputs.is_floating_point() else None)
        self._build(response)
        self._fit_margin(response)
        if isinstance(self.basis, TermBasis):
            self.basis.learn(inputs.to(response.device), self.knots)
        self._size(self._measure_basis(inputs[:2]))
        if self.learnt:
            self.basis.to(response.device)
        with torch.no_grad():
            batch = self._batch(response, inputs, y)
        data = hold_out(batch, self.holdout, self.members) if split and self.learnt and self.holdout else Data(batch)
        used = self._used(data.training)
        self.training_rows[:] = len(data.training["score"]) if used is None else used.sum(-1)
        self._hints = self._find_start(data.training)
        return data

    def encode(self, y: Any, x: Any = None) -> Batch:
        """The normal ``"score"``, its ``"log_slope"``, and as ``"x"`` a fixed basis or a learnt one's input.

        A response with masses also has the ends of its intervals, ``"lower"`` and ``"upper"``.
        """
        check_same_rows(y, x)
        return self._batch(self.response.encode(y), self.encode_covariates(x), y)

    def _batch(self, y: Tensor, inputs: Tensor, source: Any) -> Batch:
        batch = _response.encode_response(self._fitted_margin(), y.to(self.recalibration), self.response.name, source)
        return batch | {"x": inputs.to(self.recalibration.device) if self.learnt else self._features(inputs)}

    def _fit_margin(self, y: Tensor) -> None:
        choice, self._margin_tensors = self.margin_choice, {}
        if isinstance(choice, str):
            self.margin_name = choice = _response.choose_margin(self.response, y) if choice == "auto" else choice
        if isinstance(choice, str) and choice in _response.LEARNT_MARGINS:
            self._margin_tensors = _response.learn_margin(choice, self.response, y)
            self.margin = _response.build_margin(choice, self._margin_tensors)
        else:
            self.margin = fit_margin(choice, y)
        if self.response.levels and not is_discrete(self.margin):
            raise DataError(
                f"Column {self.response.name!r} holds labels, but the margin {self.margin_name} is continuous. "
                "Use margin='auto', or convert the column to numbers."
            )
        warn_of_awkward_response(self.margin, y, self.response.name, masses=_response.has_masses(self.margin))

    def _build(self, like: Tensor) -> None:
        """Make the modules and buffers that the schemas call for."""
        assert self.covariates is not None
        if self.basis_name != "module" and self.covariates.row_shape is not None:
            raise DataError(
                f"The {self.basis_name!r} basis needs a table, but x has more than two dimensions or is integers that "
                "are not standardized. Flatten it or make it floating point, or pass a network as the basis."
            )
        if self.basis_name == "mlp":
            continuous = self.covariates.continuous
            self.basis = MLPBasis(len(continuous), members=self.members, hidden=self.hidden, continuous=continuous)
        elif self.basis_name in TERM_BASES:
            self.basis = TermBasis(self.basis_name, self.covariates)
        elif self.learnt and self.members > 1:
            self.basis = Copies(self._given_basis(), self.members)
        self.register_buffer("recalibration", like.new_tensor(NO_RECALIBRATION))
        self.register_buffer("training_rows", like.new_zeros(self.members))

    def _size(self, width: int) -> None:
        smoothing = self.basis.smoothing() if isinstance(self.basis, TermBasis) else None
        self.width, self.shrinkage = width, Prior(self.prior, width, self.heteroscedastic, smoothing)

    def _given_basis(self) -> nn.Module:
        return self.basis[0] if isinstance(self.basis, Copies) else self.basis

    def _measure_basis(self, inputs: Tensor) -> int:
        try:
            shape = frozen_features(self.basis, inputs).shape
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"The basis failed on {inputs.dtype} rows of shape {tuple(inputs.shape[1:])}: {error}. "
                "Text and gaps add indicator columns, which nn.LazyLinear adapts to. Token ids need standardize=False."
            ) from error
        if shape[:-1] != (*(self._member_shape if self.learnt else ()), len(inputs)):
            raise ValueError(
                f"The basis must give features of shape (rows, p), but gave {tuple(shape)} for {len(inputs)} rows. "
                "End it with torch.nn.Flatten(), or with pooling."
            )
        return shape[-1]

    def _features(self, inputs: Tensor) -> Tensor:
        features = frozen_features(self.basis, inputs).to(self.recalibration)
        if not features.isfinite().all():
            row = int((~features.isfinite()).nonzero()[0, -2])
            raise DataError(f"The basis gives a feature that is not finite for row {row} of x. Check that row and it.")
        return nn.functional.pad(features, (0, 1), value=1.0) if self.shrinkage.intercept else features

    def _collapsed(self, batch: Batch) -> Collapsed:
        features = self._features(batch["x"]) if self.learnt else batch["x"]
        used = batch.get("weight", self._used(batch))
        if "lower" in batch:
            return Extended(features, batch, used, self.shrinkage)
        return Collapsed(features, batch["score"], used, self.shrinkage)

    def _find_start(self, batch: Batch) -> _start.Hints:
        if isinstance(self.basis, MLPBasis):
            return _start.start_linear(self.basis, batch, self._used(batch))
        if self.learnt:
            return _start.start_flat(self._features(batch["x"][:256]))
        return {} if self.shrinkage.selects else _start.start_at_mode(self._collapsed(batch))

    def _fitted_margin(self) -> Distribution:
        assert isinstance(self.margin, Distribution)
        return self.margin

    @property
    def _member_shape(self) -> tuple[int, ...]:
        return (self.members,) if self.members > 1 else ()

    @staticmethod
    def _used(batch: Batch) -> Tensor | None:
        return batch["used"].T if "used" in batch else None

    def _apply(self, fn: Callable[..., Any], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if self.width:
            self.margin = margin_to(self._fitted_margin(), device=self.recalibration.device)
        return self

    # Saving

    def export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        description, _ = super().export()
        named = isinstance(self.margin_choice, str) and not self._margin_tensors
        margin, tensors = (margin_state(self._fitted_margin()) if named else None) or (None, {})
        description |= {"width": self.width, "learnt": self.learnt, "margin": margin, "margin_name": self.margin_name}
        tensors |= {f"margin/{key}": value for key, value in self._margin_tensors.items()}
        if isinstance(self.basis, TermBasis):
            tensors |= {f"basis/{key}": value for key, value in self.basis.named_buffers(remove_duplicate=False)}
        return description, tensors | {"recalibration": self.recalibration}

    def restore(self, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        super().restore(description, tensors)
        self.learnt = description["learnt"]
        if self.basis_name == "module" and not self.learnt:
            self.basis.requires_grad_(False)
        self._build(tensors["recalibration"])
        if isinstance(self.basis, TermBasis):
            self.basis.restore(within(tensors, "basis"))
        self.margin_name = description["margin_name"]
        self._margin_tensors = within(tensors, "margin")
        if self._margin_tensors:
            self.margin = _response.build_margin(self.margin_name, self._margin_tensors)
        elif description["margin"] is None:
            self.margin = fit_margin(self.margin_choice, self.recalibration)
        else:
            self.margin = margin_from_state(description["margin"], tensors)
        self._size(description["width"])
