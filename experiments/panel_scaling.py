"""The time and memory of one variational step of a dynamic factor copula, as the panel gains series."""

import torch
from _common import cost, run, show_growth

import torchcop as tc


def step_cost(series: int, days: int, repeats: int, copula: str, groups: int, device: str) -> dict[str, float]:
    """Of the bound, its gradient and the optimiser's update, with one draw."""
    normal = torch.randn(days, 1, dtype=torch.float64) + torch.randn(days, series, dtype=torch.float64)
    labels = [at % groups for at in range(series)] if groups > 1 else None
    model = tc.models.DynamicFactor(copula, groups=labels, margins="uniform")
    # The default plan takes more draws a step on a small panel, which would flatter the ratio.
    model.training_plan = lambda: tc.models.TrainingPlan(particles=1)
    module = tc.training.CopulaModule(model)
    module._logs, batch = False, next(iter(module.dataloaders(tc.special.ndtr(normal / 2**0.5).to(device))[0]))
    optimizer = model.optimizer(module.to(device).guide, 0.01)

    def step() -> None:
        module.training_step(batch).backward()
        optimizer.step()
        optimizer.zero_grad()

    return cost(step, repeats, device)


def main(few: int, many: int, days: int, repeats: int, models: dict[str, tuple[str, int]], device: str = "cpu") -> None:
    """Print the costs and their growth.

    Args:
        few: The series of the smaller panel.
        many: Those of the larger.
        days: Of both.
        repeats: The steps that are timed.
        models: For each label, a copula and its number of groups.
        device: Where the panel is.
    """
    torch.manual_seed(0)
    show_growth(
        {
            (label, series): step_cost(series, days, repeats, *model, device)
            for label, model in models.items()
            for series in (few, many)
        }
    )


if __name__ == "__main__":
    run(main)
