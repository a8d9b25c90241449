"""A picture of each copula family: its draws and the contours of its density, under standard normal margins."""

from pathlib import Path

import torch
from _common import run
from matplotlib.figure import Figure

import torchcop as tc


def families() -> dict[str, tc.Copula]:
    tensor, clayton = torch.tensor, tc.ClaytonCopula(2.0)
    laplace = torch.distributions.Laplace(tensor([[-1.0, -1.0], [1.5, 0.5]]), tensor([[0.5, 0.5], [0.4, 1.0]]))
    weights = torch.distributions.Categorical(tensor([0.6, 0.4]))
    joint = torch.distributions.MixtureSameFamily(weights, torch.distributions.Independent(laplace, 1))
    margins = torch.distributions.MixtureSameFamily(
        weights, torch.distributions.Laplace(laplace.loc.T, laplace.scale.T)
    )
    return {
        "Independence": tc.IndependenceCopula(2),
        "Gaussian, rho 0.7": tc.GaussianCopula(rho=0.7),
        "Student t, df 2": tc.StudentTCopula(2.0, rho=0.7),
        "Factor Gaussian": tc.FactorGaussianCopula(tensor([[1.5], [-1.0]])),
        "Block equicorrelation, t": tc.BlockEquicorrelationCopula(0.3, 2, df=1.0),
        "Clayton 2": clayton,
        "Clayton -0.4": tc.ClaytonCopula(-0.4),
        "Gumbel 2": tc.GumbelCopula(2.0),
        "Frank 6": tc.FrankCopula(6.0),
        "Joe 3": tc.JoeCopula(3.0),
        "BB1": tc.BB1Copula(0.8, 1.5),
        "Joe-Clayton": tc.JoeClaytonCopula.from_tail_dependence(0.4, 0.7),
        "Clayton, rotated 90": tc.RotatedCopula(clayton, 90),
        "Mixture": tc.MixtureCopula([clayton, tc.GaussianCopula(rho=-0.8)], tensor([0.5, 0.5])),
        "Gumbel mixture": tc.GumbelMixtureCopula(0.7, 0.8, 0.6, 0.3, 0.6),
        "Sahu skew t": tc.SahuSkewTCopula(4.0, tensor([-1.5, -1.5]), rho=0.9),
        "Azzalini skew t": tc.AzzaliniSkewTCopula(4.0, tensor([-1.5, -1.5]), rho=-0.3),
        "Hyperbolic skew t": tc.HyperbolicSkewTCopula(6.0, tensor([-1.0, -1.0]), rho=0.3),
        "Grouped t, df 2 and 20": tc.GroupedTCopula(tensor([2.0, 20.0]), [0, 1], rho=0.8),
        "Implicit, of a Laplace mixture": tc.ImplicitCopula(joint, margins),
    }


def main(figure: Path, grid: int, draws: int):
    """Draw the gallery.

    Args:
        figure: Where to write the picture.
        grid: The points along each side of a panel.
        draws: The draws in each panel.
    """
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    score = torch.linspace(-3.5, 3.5, grid)
    points = torch.cartesian_prod(score, score)
    picture = Figure((11, 9.4), layout="constrained")
    panels = picture.subplots(4, 5, sharex=True, sharey=True).flat
    for axes, (name, copula) in zip(panels, families().items(), strict=True):
        joint = tc.JointDistribution(copula, torch.distributions.Normal(torch.zeros(2), 1))
        density = joint.log_prob(points).exp().view(grid, grid).T
        axes.plot(*joint.sample((draws,)).T, ".", markersize=1.5, color="0.6", zorder=0)
        axes.contour(score, score, density, levels=[0.003, 0.015, 0.05, 0.1, 0.15, 0.2], linewidths=1)
        axes.set(xlim=(-3.5, 3.5), ylim=(-3.5, 3.5), aspect="equal")
        axes.set_title(name, fontsize=10)
    figure.parent.mkdir(parents=True, exist_ok=True)
    picture.savefig(figure, dpi=95)
    print(f"Wrote {figure}")


if __name__ == "__main__":
    run(main)
