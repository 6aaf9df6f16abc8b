"""Searching a model for its best inputs.

A search finds the places where a model errs in the hoped-for direction. So it ranks a point by its prediction made
worse by some of its deviation, and the answer is checked against the rows that were observed.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.core.errors import InputError, listing, quoted, warn
from iigatorch.core.formats import number
from iigatorch.core.settings import checked
from iigatorch.features.affine import Matrix
from iigatorch.search.minimize import minimize as minimum_of
from iigatorch.search.pareto import pareto
from iigatorch.tabular.optimum.goal import Goal, batched
from iigatorch.tabular.optimum.space import Genes
from iigatorch.tabular.row_model import as_row_model

Names = str | Sequence[str] | None
CAUTION = 2.0
"""In predictive deviations."""
_SEARCH: dict[str, Any] = {"optimizer": "de", "population": 30, "runs": 3}
_EVALUATIONS, _EVALUATIONS_PER_INPUT, _MOST_EVALUATIONS = 400, 200, 6000
_FRONT: dict[str, Any] = {"population": 50, "evaluations": 6000}
# A point is far from the data beyond this many of the rows' usual gaps.
_FAR = 1.25


def best_inputs(
    model: Any,
    maximize: Names = None,
    minimize: Names = None,
    *,
    constraints: Sequence[str] | str = (),
    integers: Names = None,
    ranges: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    caution: float = CAUTION,
    seed: int = 0,
) -> pd.DataFrame:
    """The inputs, then each target and its `_std`: one row, or for several objectives one for each point of the front.

    Args:
        model: A fitted `Regressor`, or a model from `iigatorch train`.
        maximize, minimize: Targets, and perhaps inputs too.
        constraints: Such as "a + b + c = 1" or "cost <= 40". They may name inputs and targets.
        integers: Inputs that are whole numbers.
        ranges: For an input, (low, high) in place of its training range. For a text input, the levels to choose from.
        fixed: For an input, its one value.
        caution: A point counts as this many of its deviations worse than predicted. 0 trusts the model fully.
    """
    goal = Goal.of(as_row_model(model), maximize, minimize, constraints, integers, ranges, fixed)
    return Optimum.of(goal, caution, seed).table


@dataclass(frozen=True)
class Optimum:
    goal: Goal
    genes: Genes

    @classmethod
    def of(cls, goal: Goal, caution: float, seed: int) -> "Optimum":
        """With its warnings."""
        caution = checked("caution", caution, float, at_least=0)
        genes = searched(goal, lambda genes: goal.losses(genes, caution), len(goal.signs) > 1, seed)
        if not len(genes):
            texts = quoted(dict.fromkeys(own.text for own in goal.constraints))
            raise InputError(f"No inputs were found that meet {texts}. Loosen a constraint, or widen a range.")
        found = cls(goal, genes)
        found._warn()
        return found

    @cached_property
    def inputs(self) -> Matrix:
        return self.goal.space.matrix(self.goal.space.values(self.genes))

    @cached_property
    def table(self) -> pd.DataFrame:
        mean, deviation = self.goal.model.moments(self.inputs)
        deviation = deviation * self._widening
        columns = [
            pd.Series(values[:, place], name=name + suffix)
            for place, name in enumerate(self.goal.model.targets)
            for suffix, values in (("", mean), ("_std", deviation))
        ]
        return pd.concat([self.goal.space.table(self.genes), *columns], axis=1)

    @cached_property
    def best_rows(self) -> dict[str, int]:
        """For each target among the objectives, its best observed row within the ranges and constraints."""
        goal, observed = self.goal, self.goal.model.observed
        if observed is None or not len(rows := np.flatnonzero(goal.allows(observed.inputs, observed.targets))):
            return {}
        return {
            name: int(rows[(goal.signs[name] * values[rows]).argmin()])
            for name, values in zip(goal.model.targets, observed.targets.T, strict=True)
            if name in goal.signs
        }

    @property
    def _widening(self) -> np.ndarray | float:
        """The search also finds where the model is surest, rightly or not. So the deviation is scaled as it would have
        to be, at the training rows, to match the errors that were made when they were held out."""
        model, observed = self.goal.model, self.goal.model.observed
        if observed is None:
            return 1.0
        at_rows = np.sqrt(np.square(model.moments(observed.inputs)[1]).mean(axis=0))
        return np.maximum(1, observed.error / at_rows.clip(min=1e-300))

    def _warn(self) -> None:
        model, observed = self.goal.model, self.goal.model.observed
        if observed is None:
            warn(
                "This model was saved without its training rows, so nothing says how far the result lies from them, "
                "and its range may be too narrow. Train it again."
            )
            return
        if far := int((observed.remoteness(self.inputs) > _FAR).sum()):
            where = "The best point lies" if len(self.genes) == 1 else f"{far} of the {len(self.genes)} points lie"
            warn(f"{where} far from every training row, where the model is least sure. Confirm it with a run.")
        for name, row in self.best_rows.items():
            seen, sign = observed.targets[row, model.targets.index(name)], self.goal.signs[name]
            lead = sign * (self.table[name] - seen) - 2 * self.table[f"{name}_std"]
            if observed.is_discounted[row] or (len(self.goal.signs) == 1 and lead.min() > 0):
                cause = "was discounted as odd" if observed.is_discounted[row] else "is better than the model's best"
                inputs = self.goal.space.decoded(observed.inputs[[row]])
                warn(
                    f"The best row observed, with {name} at {number(seen)}, {cause}. If it is right, the optimum lies "
                    f"near it: {described({own: values[0] for own, values in inputs.items()})}. Repeat that run."
                )


def searched(
    goal: Goal, losses: Callable[[Genes], np.ndarray], is_front: bool, seed: int, effort: float = 1.0
) -> Genes:
    """The best point or the front, under the goal's ranges and constraints. There may be none."""
    settings: dict[str, Any] = {**goal.search_settings, "seed": seed}
    with warnings.catch_warnings(action="ignore"):
        if is_front:
            return goal.space.distinct(pareto(batched(losses), **settings, **_FRONT).points[0].double().numpy())
        evaluations = min(_EVALUATIONS + _EVALUATIONS_PER_INPUT * settings["dim"], _MOST_EVALUATIONS)
        found = minimum_of(
            batched(lambda genes: losses(genes)[:, 0]), **settings, **_SEARCH, evaluations=round(effort * evaluations)
        )
    return found.best[found.loss.argmin()].double().numpy()[None][: int(found.feasible.any())]


def described(inputs: Mapping[str, Any]) -> str:
    return listing((f"{name} {shown(value)}" for name, value in inputs.items()), 12)


def shown(value: Any) -> str:
    return str(value) if isinstance(value, str) else f"{value:,.0f}" if value % 1 == 0 else number(value)
