"""Training a Regressor's networks in two rounds.

The first tries every shape and transform, on a sample if the table is large. The second spends the time where it
counts: it finishes the members that carry weight on all the rows, and gives the best transforms to deeper networks.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from iigatorch.core.workers import run_all
from iigatorch.finetune import Bayesian
from iigatorch.networks.mlp import MLP
from iigatorch.search import NoSearch
from iigatorch.tabular.early_stopping import fit_stopped_family
from iigatorch.tabular.families import Family, Moments, TrainingRows, Transform, fit_family
from iigatorch.tabular.stack import Group, stacked
from iigatorch.training.fit import Fit
from iigatorch.training.recipe import Recipe

_SAMPLE_ROWS, _FINALISTS = 1500, 2
# Two hidden layers follow steps that interact with other columns, which one layer rounds off. They need this many rows,
# and more epochs: a finalist gets the first factor of the fine-tuner's own, and they get the second.
FEWEST_DEEP_ROWS, _FINAL_EPOCHS, _DEEP_EPOCHS = 1000, 0.4, 2.5
_DEEP_RUNS, _DEEP_UNITS, _MOST_DEEP_WEIGHTS = 2, (12, 8), 320
# Their long, curved valleys suit a damping that changes slowly.
_GENTLE: dict[str, Any] = {"mu": 1.0, "mu_decrease": 0.5, "mu_increase": 3.0}


class Entry(NamedTuple):
    """A family that is yet to be trained."""

    network: MLP
    recipe: Recipe
    transforms: tuple[Transform, ...]


class Trained(NamedTuple):
    family: Family
    held_out: Moments
    fit: Fit


def train_one(entry: Entry, rows: TrainingRows, seed: int, device: torch.device) -> Trained:
    needs_twins = not isinstance(entry.recipe.finetune, Bayesian) and len(rows.weight) > 1
    return Trained(*(fit_stopped_family if needs_twins else fit_family)(*entry, rows, seed, device))


def train_in_rounds(
    views: Sequence[Sequence[Entry]], rows: TrainingRows, seed: int, device: torch.device
) -> list[list[Trained]]:
    """A view is a choice of columns, and its entries compete with each other."""
    count = len(rows.weight)
    # Without a penalty there are no leave-one-out errors to rank by.
    if count < FEWEST_DEEP_ROWS or not isinstance(views[0][0].recipe.finetune, Bayesian):
        return _side_by_side(views, rows, seed, device)
    sample = rows.sample(_SAMPLE_ROWS, seed)
    first, second = _side_by_side(views, sample, seed, device), []
    for entries, trained in zip(views, first, strict=True):
        members = [
            Entry(
                entry.network, replace(entry.recipe, optimizer=NoSearch(), start=own.fit.weights[[place]]), (transform,)
            )
            for entry, own in zip(entries, trained, strict=True)
            for place, transform in enumerate(entry.transforms)
        ]
        shares = stacked([as_group(trained, 1, np.ones(rows.targets.shape[1]))], sample, False, False).mixture_weights
        deep = [entry for own in shares for entry in _deep(members, own, entries[0].recipe, _DEEP_RUNS // len(views))]
        best = [members[place] for own in shares for place in np.argsort(-own)[:_FINALISTS] if own[place]]
        finalists = [entry._replace(recipe=_longer(entry.recipe, _FINAL_EPOCHS)) for entry in best]
        second.append(deep + finalists * (count > _SAMPLE_ROWS))
    finished = _side_by_side(second, rows, seed + sum(map(len, views)), device)
    return finished if count > _SAMPLE_ROWS else [[*early, *late] for early, late in zip(first, finished, strict=True)]


def as_group(trained: Sequence[Trained], runs: int, prior: Float[np.ndarray, " targets"]) -> Group:
    return Group([own.family for own in trained], np.concatenate([own.held_out for own in trained]), runs, prior)


def _deep(members: Sequence[Entry], shares: Float[np.ndarray, " members"], recipe: Recipe, runs: int) -> list[Entry]:
    """On the transforms of one target that carry most weight."""
    transforms = [member.transforms[0] for member in members]
    weight_of = {id(own): shares[[other is own for other in transforms]].sum() for own in transforms}
    ranked = sorted({id(own): own for own in transforms}.values(), key=lambda own: -weight_of[id(own)])
    edges = np.cumsum([weight_of[id(own)] for own in ranked])
    chosen = [ranked[place] for place in np.searchsorted(edges, (np.arange(runs) + 0.25) / runs)]
    columns, (first, second) = members[0].network.inputs, _DEEP_UNITS
    network = MLP(columns, (max(3, min(first, _MOST_DEEP_WEIGHTS // (columns + 1 + second))), second))
    recipe = _longer(recipe, _DEEP_EPOCHS)
    assert isinstance(recipe.finetune, Bayesian)
    tuner = replace(recipe.finetune, grouped=True, tolerance=recipe.finetune.tolerance / 10, **_GENTLE)
    return [Entry(network, replace(recipe, finetune=tuner), (own,)) for own in chosen]


def _longer(recipe: Recipe, factor: float) -> Recipe:
    return replace(recipe, finetune=replace(recipe.finetune, epochs=int(np.ceil(factor * recipe.finetune.epochs))))


def _side_by_side(
    views: Sequence[Sequence[Entry]], rows: TrainingRows, seed: int, device: torch.device
) -> list[list[Trained]]:
    entries = [entry for view in views for entry in view]
    calls = [(entry, rows, seed + place, device) for place, entry in enumerate(entries)]
    results = iter(list(run_all(train_one, calls, None, device.type == "cuda")))
    return [[next(results) for _ in view] for view in views]
