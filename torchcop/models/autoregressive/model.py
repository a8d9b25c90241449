"""The model itself."""

from collections.abc import Callable, Mapping
from typing import Any

from torchcop.inference.vbda import VBDA
from torchcop.inference.vbda.choice import choose_family
from torchcop.models._table.margins import MarginChoices
from torchcop.models.autoregressive._family import AutoregressiveFamily
from torchcop.models.autoregressive._guide import CurvedGuide
from torchcop.models.base import TrainingPlan
from torchcop.models.markov_vine import MarkovVine
from torchcop.models.markov_vine._guide import latent_site

_CELLS_IN_STEP, _MOST_DRAWS = 2**15, 16


class Autoregressive(MarkovVine):
    r"""One or several time series whose normal scores are a Gaussian autoregression (Smith 2023, 4.2.4 and 5.2).

    With :math:`y_{ti} = F_i^{-1}(\Phi(z_{ti}))`, the latent series follow :math:`z_t = \sum_k B_k z_{t-k} + e_t` and
    have unit variances. The unknowns are the partial autocorrelations, each uniform between -1 and 1, so every draw is
    stationary. Discrete, censored and missing cells are integrated over. Covariates, if any, move the margins.

    The draws hold ``coefficients``, ``innovation_variance``, ``partial_autocorrelation`` and, for several series,
    ``innovation_correlation``. ``coefficients`` has shape ``(order,)`` for one series. For several it is
    ``(order, series, series)``, and entry ``[k - 1, i, j]`` is the weight of series ``j``, ``k`` times earlier, in
    series ``i``.

    Args:
        order: How many earlier times a row depends on.
        margins: A name or a distribution; or a list, or a dictionary by column, of those.
        two_stage: Whether parametric margins are fitted first, each by itself, and then held fixed.
        censored: For each censored column, a column of flags: 1 for "at least", -1 for "at most", 0 for exact.
        standardize: Whether covariates are centred and scaled, which the margins' coefficients then refer to.
    """

    def __init__(
        self,
        order: int = 1,
        margins: MarginChoices = "auto",
        *,
        two_stage: bool = False,
        censored: Mapping[Any, Any] | None = None,
        standardize: bool = True,
    ) -> None:
        super().__init__(order, "gaussian", margins, two_stage=two_stage, censored=censored, standardize=standardize)

    def default_guide(self) -> Callable[..., Any]:
        return VBDA(self, global_guide=CurvedGuide)

    def training_plan(self) -> TrainingPlan:
        if (site := latent_site(self)) is not None and choose_family(site) != "va2":
            return super().training_plan()
        # The density is so cheap that a step of many draws costs little more than a step of one.
        draws = min(max(_CELLS_IN_STEP // (self.rows * len(self.names)), 2), _MOST_DRAWS)
        return TrainingPlan(steps=300, learning_rate=0.1, particles=draws)

    def choices(self) -> dict[str, Any]:
        return {name: value for name, value in super().choices().items() if name != "pair"}

    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in super().arguments().items() if name != "pair"}

    def _size_up(self) -> None:
        super()._size_up()
        self.family = AutoregressiveFamily(self.order, len(self.names))
