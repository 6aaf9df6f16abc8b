"""Choosing the number of hidden units. Every candidate, fold and repeat is one run of a single batch."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from iigatorch.core.errors import InputError
from iigatorch.core.monitor import Monitor
from iigatorch.core.randomness import RandomSource
from iigatorch.finetune.problem import objective_for
from iigatorch.networks.criteria import CrossEntropy
from iigatorch.networks.mlp import MLP
from iigatorch.training.recipe import Recipe
from iigatorch.training.task import Task


def published_widths(inputs: int, outputs: int) -> list[int]:
    """√(inputs + outputs) + a for a = 1…10."""
    return [round(math.sqrt(inputs + outputs)) + extra for extra in range(1, 11)]


def score_widths(
    recipe: Recipe,
    network: MLP,
    widths: Sequence[int],
    task: Task,
    folds: int,
    random: RandomSource,
    monitor: Monitor,
) -> dict[int, float]:
    """Each width's loss on held-out rows: over `folds` seeds on the validation rows where there
    are some, and otherwise by cross-validation. Narrower networks are the widest with units switched off."""
    rows, validation = task.training, task.validation
    if any(len(part) > 1 for part in (rows.inputs, rows.weight)):
        raise InputError("hidden=auto needs all runs to share their rows.")
    device = rows.weight.device
    if validation is None:
        used = rows.weight[0].nonzero()[:, 0]
        folds = min(folds, len(used))
        if folds < 2:
            raise InputError("hidden=auto needs at least 2 training rows, and there is 1.")
        fold_of = torch.full((len(rows),), -1, device=device)
        draws = random.uniform(1, len(used))[0]
        if isinstance(task.criterion, CrossEntropy):
            # Dealt out class by class, so that each fold has its share of each.
            draws = (rows.targets[0, used].argmax(dim=1) + draws).argsort()
        fold_of[used] = draws.argsort() % folds
        held = (fold_of == torch.arange(folds, device=device)[:, None]).repeat(len(widths), 1)
        rows, validation = replace(rows, weight=rows.weight * ~held), replace(rows, weight=rows.weight * held)
        # The final fit has no rows to stop early on, so neither may these.
        recipe = replace(recipe, finetune=replace(recipe.finetune, max_failures=None))
    width_of_run = torch.tensor(widths, device=device).repeat_interleave(folds)
    alive = torch.arange(max(widths), device=device) < width_of_run[:, None]
    widest = replace(network, hidden=(max(widths),))
    fit = replace(recipe, restarts=None).fit(
        objective_for(widest, rows, task.criterion), len(alive), random, monitor, validation, alive
    )
    assert fit.validation_loss is not None
    by_width = fit.validation_loss.nan_to_num(torch.inf).view(-1, folds).mean(dim=1)
    return dict(zip(widths, by_width.tolist(), strict=True))
