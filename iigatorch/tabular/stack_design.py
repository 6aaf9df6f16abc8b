"""Which networks a Regressor trains for a table of a given size."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Int

from iigatorch.core.settings import setting
from iigatorch.features.skew import Logs
from iigatorch.finetune import Bayesian
from iigatorch.finetune.bayesian import ON_SCALED_ROWS
from iigatorch.networks.architecture import ModelSettings
from iigatorch.networks.mlp import MLP
from iigatorch.tabular.families import TrainingRows, Transform
from iigatorch.tabular.fixed_units import SMOOTH, STEEP, Units, fit_fixed_units
from iigatorch.tabular.rounds import FEWEST_DEEP_ROWS, Entry, as_group, train_in_rounds, train_one
from iigatorch.tabular.selection.relevance import FEWEST_ROWS, ByColumn, Relevance, relevance
from iigatorch.tabular.stack import Group, Stack, stacked
from iigatorch.tabular.wild_values import Limits, odd_targets, wild_values
from iigatorch.training.fit import Fit
from iigatorch.training.models import MLPSettings
from iigatorch.training.recipe import Recipe

QUICK_BAYESIAN = Bayesian(epochs=40, tolerance=1e-3, initial_decay=0.3, pooling=1.0, **ON_SCALED_ROWS)
_PAPER_RUNS = 20

# A small table is cheap and its fits vary most, so it gets several runs: as many as fit into this many cells.
_CELLS_FOR_RUNS = 6000
_MOST_RUNS = 4
# An epoch costs rows × weights², so the wide networks stop growing at about this many weights.
_MOST_WEIGHTS = 260
# With fewer rows for each input, one penalty for each input overfits a network.
_ROWS_PER_GROUP = 20
# The prior weight of each kind of fixed units, where the trained networks together have 2.
_FIXED_PRIOR = 1.7
# The share of the narrow networks' weight that goes to the broad ones where many columns each carry a little.
_DENSE_SHIFT = 0.9
# Two choices of columns that differ by less in every column's relevance are trained as one.
_LEAST_DIFFERENCE = 0.25


class StackFit(NamedTuple):
    stack: Stack
    fits: list[Fit]
    relevance: Relevance | None
    wild_cells: Bool[np.ndarray, "rows columns"]
    odd_rows: Bool[np.ndarray, " rows"]


@dataclass(frozen=True, kw_only=True)
class RegressorSettings(ModelSettings):
    recipe: Literal["stacked", "paper"] = setting(
        "stacked", "`paper` is the plain mean of tanh networks on columns scaled to [−1, 1]."
    )
    hidden: int | Literal["auto"] = setting(
        "auto", "Hidden units of the wide networks. auto follows the table's size.", at_least=1
    )
    runs: int | None = setting(
        None, "Networks of each shape and transform. null is 1 to 4, or 20 for `paper`.", at_least=1
    )
    features: Literal["evolve", "all"] = setting("evolve", "`all` gives every network every column.")
    outliers: bool = setting(True, "Discount odd targets, and limit wild inputs.")
    never_negative: bool | None = setting(None, "null follows the `never_negative` of the command.")

    def fit(self, given: TrainingRows, recipe: Recipe, seed: int, device: torch.device) -> StackFit:
        rows, places = _distinct_rows(given)
        if self.recipe == "paper":
            hidden = MLPSettings.hidden if self.hidden == "auto" else self.hidden
            assert isinstance(hidden, int)
            runs, network = self.runs or _PAPER_RUNS, MLP(rows.inputs.shape[1], (hidden,))
            transforms = _transforms(rows, by_range=True) * runs
            family, held_out, fit = train_one(Entry(network, recipe, transforms), rows, seed, device)
            stack = stacked(
                [Group([family], held_out, runs, np.ones(rows.targets.shape[1]))],
                rows,
                equal_weights=True,
                never_negative=self.never_negative,
            )
            return StackFit(stack, [fit], None, np.zeros(given.inputs.shape, bool), np.zeros(len(places), bool))

        wild_cells, is_odd = (part & self.outliers for part in wild_values(rows.inputs, rows.targets))
        tamed = rows._replace(inputs=np.where(wild_cells, np.median(rows.inputs, axis=0), rows.inputs))
        rows = _without(tamed, is_odd)
        found, steps = self._first_look(rows, seed, device)
        if self.outliers and (is_also_odd := _odd_rows(steps, rows)).any():
            is_odd[~is_odd] = is_also_odd
            rows = _without(tamed, is_odd)
            found, steps = self._first_look(rows, seed, device)
        groups, fits = self._trained(rows, found, replace(recipe, fuses_search=False), seed, device)
        if len(rows.weight) < FEWEST_DEEP_ROWS:
            groups.append(_fixed_units(SMOOTH, rows, found, seed + 1, device))
        stack = stacked([*groups, steps], rows, equal_weights=False, never_negative=self.never_negative)
        stack = replace(
            stack,
            limits=Limits.fit(rows.inputs) if self.outliers else None,
            inclusion=found.inclusion if found else None,
        )
        return StackFit(stack, fits, found, wild_cells[places], is_odd[places])

    def _first_look(self, rows: TrainingRows, seed: int, device: torch.device) -> tuple[Relevance | None, Group]:
        """The columns' relevance, and the members that need no training."""
        count, columns = rows.inputs.shape
        can_choose = self.features == "evolve" and columns > 1 and count >= FEWEST_ROWS
        found = relevance(rows, seed, device) if can_choose else None
        return found, _fixed_units(STEEP, rows, found, seed, device)

    def _trained(
        self, rows: TrainingRows, found: Relevance | None, recipe: Recipe, seed: int, device: torch.device
    ) -> tuple[list[Group], list[Fit]]:
        """Networks on the broad choice of columns, and on the narrow one if that differs."""
        ones = np.ones(rows.targets.shape[1])
        views = [(found.broad if found else None, 2 * ones)]
        if found and np.abs(found.broad - found.narrow).max() > _LEAST_DIFFERENCE:
            views = [(found.broad, 1 + _DENSE_SHIFT * found.dense), (found.narrow, 1 - _DENSE_SHIFT * found.dense)]
        entries, all_runs, count = [], [], len(rows.weight)
        for variances, _ in views:
            transforms = _transforms(rows, variances)
            columns = transforms[0].inputs(rows.inputs[:1]).shape[1]
            runs = self.runs or max(1, min(_MOST_RUNS, _CELLS_FOR_RUNS // (count * columns)) // len(views))
            entries.append([Entry(*shape, transforms * runs) for shape in self._shapes(count, columns, recipe)])
            all_runs.append(runs)
        trained = train_in_rounds(entries, rows, seed, device)
        groups = [as_group(own, runs, prior) for own, runs, (_, prior) in zip(trained, all_runs, views, strict=True)]
        return groups, [own.fit for view in trained for own in view]

    def _shapes(self, rows: int, columns: int, recipe: Recipe) -> list[tuple[MLP, Recipe]]:
        """The costliest first, since they run side by side."""
        affordable = max(2, _MOST_WEIGHTS // (columns + 2))
        wide = self.hidden if isinstance(self.hidden, int) else min(affordable, max(8, round(rows**0.5 / 2)))
        tuner = recipe.finetune
        grouped = replace(recipe, finetune=replace(tuner, grouped=True)) if isinstance(tuner, Bayesian) else recipe
        has_rows_for_groups = rows >= _ROWS_PER_GROUP * columns
        return [
            (MLP(columns, (wide,), activation="softplus", steepness=3.0), recipe),
            (MLP(columns, (wide,)), grouped if has_rows_for_groups else recipe),
            (MLP(columns, (min(3, wide),), linear=True), recipe),
            (MLP(columns, ()), grouped),
        ]


def _fixed_units(kind: Units, rows: TrainingRows, found: Relevance | None, seed: int, device: torch.device) -> Group:
    family = fit_fixed_units(kind, _transforms(rows, found.broad if found else None), rows, seed, device)
    return Group([family], family.held_out(rows), 1, np.full(rows.targets.shape[1], _FIXED_PRIOR))


def _transforms(rows: TrainingRows, variances: ByColumn | None = None, by_range: bool = False) -> tuple[Transform, ...]:
    """For each target, plain and in logs, the inputs plain and in logs. `variances` are each column's prior ones."""
    inputs, targets, _ = rows
    input_forms = [Logs.none(inputs.shape[1])] + ([] if by_range else [Logs.fit(inputs)])
    transforms = [
        Transform.fit(inputs, targets, target, input_logs, target_logs, by_range)
        for target in range(targets.shape[1])
        for target_logs in [Logs.none(1)] + ([] if by_range else [Logs.fit(targets[:, [target]])])
        for input_logs in input_forms
    ]
    if variances is None:
        return tuple(transforms)
    columns = np.flatnonzero(variances.any(axis=0))
    return tuple(replace(own, columns=columns, relevance=np.sqrt(variances[own.target, columns])) for own in transforms)


def _odd_rows(steps: Group, rows: TrainingRows) -> Bool[np.ndarray, " rows"]:
    by_target = np.split(steps.held_out, rows.targets.shape[1])
    return np.any([odd_targets(*pair) for pair in zip(rows.targets.T, by_target, strict=True)], axis=0)


def _without(rows: TrainingRows, is_odd: Bool[np.ndarray, " rows"]) -> TrainingRows:
    inputs, targets, weight = (part[~is_odd] for part in rows)
    return TrainingRows(inputs, targets, weight / weight.mean())


def _distinct_rows(rows: TrainingRows) -> tuple[TrainingRows, Int[np.ndarray, " given"]]:
    """Equal rows become one, and the weights average 1. So a weight is the same as a repeat, the rows' order does
    not matter, and leaving a row out leaves out its copies too. It also gives each row's new place."""
    table, places = np.unique(np.hstack([rows.inputs, rows.targets]), axis=0, return_inverse=True)
    weight, (inputs, targets) = np.bincount(places.ravel(), rows.weight), np.hsplit(table, [rows.inputs.shape[1]])
    return TrainingRows(inputs, targets, weight / weight.mean()), places.ravel()
