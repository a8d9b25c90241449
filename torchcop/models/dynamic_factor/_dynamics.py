"""How the states behind the loadings move. Their parameters have the shape ``(..., units, factors)``."""

from torch import Tensor

from torchcop.inference.diagnostics import Samples
from torchcop.inference.path_guide import AutoregressivePaths
from torchcop.models.dynamic_factor._priors import InverseGammaPrior, NormalPrior, Prior, TruncatedNormalPrior


class Constant:
    """States that stay at ``loading_mean``. Other dynamics subclass this.

    Attributes:
        priors: Of the parameters, by name (Creal and Tsay 2015, section 4.2).
        moves: Whether there are latent paths.
    """

    moves = False

    def __init__(self) -> None:
        self.priors: dict[str, Prior] = {"loading_mean": NormalPrior(0.2, 2.0)}

    def paths(self, p: Samples, length: int) -> AutoregressivePaths:
        """The prior of the states, as one event ``(units * factors, length)``."""
        raise NotImplementedError("Constant states have no paths.")

    def first(self, p: Samples) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the first day's states, which are independent normals."""
        return p["loading_mean"], 0 * p["loading_mean"]

    def step(self, p: Samples, states: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the states on the day after these, which are ``(..., units, factors)``."""
        return states, 0 * p["loading_mean"]

    def draw(self, p: Samples, length: int) -> Tensor:
        """States from the prior, of shape ``(..., units, factors, length)``. If they are constant, the length is 1."""
        level = p["loading_mean"]
        return self.paths(p, length).sample().unflatten(-2, level.shape[-2:]) if self.moves else level.unsqueeze(-1)


class Autoregressive(Constant):
    r""":math:`h_{t+1} = \mu + \phi (h_t - \mu) + \sigma e_t`, from :math:`h_1 \sim N(\mu, 100 \sigma^2)`."""

    moves = True
    inflation = 100.0

    def __init__(self) -> None:
        self.priors = {
            "loading_mean": NormalPrior(0.4, 2.0),
            "persistence": TruncatedNormalPrior(0.985, 0.001),
            "innovation_variance": InverseGammaPrior(20.0, 0.25),
        }

    def paths(self, p: Samples, length: int) -> AutoregressivePaths:
        level, persistence, variance = (p[name].flatten(-2) for name in self.priors)
        return AutoregressivePaths(level, persistence, variance, length, self.inflation)

    def first(self, p: Samples) -> tuple[Tensor, Tensor]:
        return p["loading_mean"], self.inflation * p["innovation_variance"]

    def step(self, p: Samples, states: Tensor) -> tuple[Tensor, Tensor]:
        return p["loading_mean"] + p["persistence"] * (states - p["loading_mean"]), p["innovation_variance"]


DYNAMICS: dict[str, type[Constant]] = {"ar1": Autoregressive, "constant": Constant}
