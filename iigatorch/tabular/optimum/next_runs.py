"""A few runs worth trying next: where the model thinks that something better could lie."""

import numpy as np
import pandas as pd

from iigatorch.tabular.optimum.search import Optimum, searched
from iigatorch.tabular.optimum.space import Genes

_COUNT = 4
# Each counts as this many deviations better than predicted, as in the upper confidence bound of Bayesian optimisation.
_HOPE = 1.0
# Runs stand about this far apart, as the root mean square of their differences in shares of each range.
_APART = 0.15


def next_runs(optimum: Optimum, seed: int) -> pd.DataFrame:
    """For one objective the optimum itself, and then the most promising points apart from those already chosen.

    For several, points spread over the front that the model could hope for.
    """
    goal = optimum.goal
    if len(goal.signs) > 1:
        front = searched(goal, lambda genes: goal.losses(genes, -_HOPE), is_front=True, seed=seed)
        return Optimum(
            goal, front[np.unique(np.linspace(0, len(front) - 1, min(_COUNT, len(front))).round().astype(int))]
        ).table
    chosen, widths = optimum.genes, goal.space.search_settings["bounds"][1].clip(min=1)
    (name,) = goal.signs
    penalty = 4 * (_HOPE * optimum.table[f"{name}_std"].iloc[0] + 1e-3 * abs(optimum.table[name].iloc[0]))

    def losses(genes: Genes) -> np.ndarray:
        nearness = np.exp(-np.square((genes[:, None] - chosen) / widths).mean(axis=2) / _APART**2)
        return goal.losses(genes, -_HOPE) + penalty * nearness.sum(axis=1, keepdims=True)

    for _ in range(_COUNT - 1):
        chosen = np.vstack([chosen, searched(goal, losses, is_front=False, seed=seed, effort=0.3)])
    return Optimum(goal, goal.space.distinct(chosen)).table
