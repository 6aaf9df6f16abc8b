"""Searching for the hyperparameters of any function, one point at a time."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from iigatorch.core.errors import InputError, warn
from iigatorch.core.settings import checked
from iigatorch.search import Algorithm
from iigatorch.search.minimize import minimize, resized
from iigatorch.search.space import Key, Space

DEFAULT_SEARCH = "cmaes"
_COLUMNS = ("trial", "loss", "error")
# The searches' own populations are for thousands of evaluations, and CMA-ES's first step is for a start that is near.
_POPULATION_RANGE, _FIRST_STEP = (6, 30), 0.3


@dataclass(frozen=True)
class TuneResult:
    best: dict[str, Any]
    loss: float
    trials: pd.DataFrame
    """In their order: `trial`, a column for each name, `loss`, and for a failed trial its `error`."""


def tune(
    objective: Callable[..., float],
    space: Mapping[str, Any],
    *,
    evaluations: int = 50,
    search: str | Algorithm = DEFAULT_SEARCH,
    seed: int = 0,
) -> TuneResult:
    """Minimises objective(**point). No point is evaluated twice, and a trial that raises is recorded as failed.

    Args:
        space: For each name, (low, high) of whole or real numbers, (low, high, "log"), or a list of choices.
        evaluations: The number of trials, unless the space has fewer points.
        search: A search by name gets a population that suits so few evaluations. An object is used as it is.
    """
    ranges, evaluations = Space.of(space), checked("evaluations", evaluations, int, at_least=1)
    if not callable(objective):
        raise InputError(f"objective must be a function, and not {objective!r}.")
    algorithm, seeds = _sized(search, evaluations), np.random.default_rng(checked("seed", seed, int, at_least=0))
    trials = _Trials(objective, ranges, evaluations)
    if ranges.count <= evaluations:
        for key in ranges.every_key():
            trials.loss(key)
    # Repeated points cost nothing, so a search leaves trials over. Those go to another search, and so on.
    while trials.left:
        before = trials.left
        settings: dict[str, Any] = {"evaluations": before, "dtype": torch.float64, "device": "cpu"}
        if trials.search(algorithm, seed=int(seeds.integers(2**62)), **settings) != "budget":
            break
        if trials.left == before:
            algorithm = resized("random")
    return trials.result()


def _sized(search: str | Algorithm, evaluations: int) -> Algorithm:
    if isinstance(search, Algorithm):
        return search
    population = int(np.clip(round(0.7 * math.sqrt(evaluations)), *_POPULATION_RANGE))
    return resized(search, population=population, step=_FIRST_STEP if search == "cmaes" else None)


class _Trials:
    def __init__(self, objective: Callable[..., float], space: Space, evaluations: int) -> None:
        self._objective, self._space, self._most = objective, space, int(min(evaluations, space.count))
        self._losses: dict[Key, float] = {}
        self._errors: dict[Key, Exception] = {}

    @property
    def left(self) -> int:
        return self._most - len(self._losses)

    def search(self, algorithm: Algorithm, **settings: Any) -> str:
        """It gives the reason for which the search stopped."""

        def losses(genes: torch.Tensor) -> torch.Tensor:
            return genes.new_tensor([[self.loss(self._space.key(own)) for own in genes[0].tolist()]])

        with warnings.catch_warnings():
            # `result` says which trials failed.
            warnings.filterwarnings("ignore", "The loss was never finite")
            return minimize(losses, len(self._space.ranges), (0, 1), algorithm, **settings).stop_reasons[0]

    def loss(self, key: Key) -> float:
        if key not in self._losses:
            try:
                # `minimize` switches gradients off, and an objective may well train a network.
                with torch.enable_grad():
                    self._losses[key] = _as_loss(self._objective(**self._space.point(key)))
            except Exception as error:
                self._losses[key], self._errors[key] = math.nan, error
        return self._losses[key]

    def result(self) -> TuneResult:
        errors = {key: f"{type(error).__name__}: {error}" for key, error in self._errors.items()}
        if len(errors) == len(self._losses):
            first = next(iter(errors))
            raise InputError(f"Every trial failed. The first gave {errors[first]}") from self._errors[first]
        if errors:
            warn(f"{len(errors)} of {len(self._losses)} trials failed. The first gave {next(iter(errors.values()))}")
        points = pd.DataFrame([self._space.point(key) for key in self._losses])
        table = points.rename(columns={name: f"{name} (setting)" for name in _COLUMNS})
        table = table.assign(loss=list(self._losses.values()), error=[errors.get(key) for key in self._losses])
        table.insert(0, "trial", range(1, len(table) + 1))
        best = list(self._losses)[table["loss"].idxmin()]
        return TuneResult(self._space.point(best), self._losses[best], table)


def _as_loss(value: Any) -> float:
    loss = float(value.detach() if isinstance(value, torch.Tensor) else value)
    if not math.isfinite(loss):
        raise ValueError(f"the loss is {loss}")
    return loss
