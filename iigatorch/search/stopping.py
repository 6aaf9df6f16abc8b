"""Stopping runs before their budget is spent.

All runs are one tensor, so a stopped run goes on with the others, and what it does from then on is dropped. So the host
need not know at once, and fused generations need not know at all.
"""

import time
from enum import IntEnum

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from iigatorch.core.monitor import Tensors
from iigatorch.search.base import Algorithm, Search

_GENERATIONS_PER_LOOK = 10


class Stop(IntEnum):
    """Users see the name in lower case."""

    BUDGET = 0
    TARGET = 1
    PATIENCE = 2
    SECONDS = 3


class Stopping:
    """It keeps in the search's state each run's `stop`, and its `final.` generation, best candidate and count."""

    def __init__(self, algorithm: Algorithm, search: Search) -> None:
        self._algorithm, self._search = algorithm, search
        self._begun = time.monotonic() - float(search.state.get("seconds", 0))
        self._looked_at = -_GENERATIONS_PER_LOOK

    def update(self, curves: Tensors, best: Float[Tensor, "runs steps dim"], scored: Int[Tensor, "runs steps"]) -> None:
        """After some generations, with the best candidate and the number scored after each."""
        search, state, steps = self._search, self._search.state, best.shape[1]
        first = search.generation + 1 - steps
        generations = torch.arange(first, first + steps, device=best.device)
        reasons = self._reasons(curves["best_loss"], generations)
        last = (reasons[:, :-1] == 0).cumprod(dim=1).sum(dim=1, keepdim=True)
        reached = {
            "stop": reasons.gather(1, last)[:, 0],
            "final.generation": first + last[:, 0],
            "final.best": best.take_along_dim(last[..., None], dim=1)[:, 0],
            "final.scored": scored.gather(1, last)[:, 0],
        }
        was_running = is_running(search)
        for name, value in reached.items():
            state[name] = torch.where(was_running.view(-1, *[1] * (value.dim() - 1)), value, state.get(name, value))
        is_dropped = generations > state["final.generation"][:, None]
        for curve in curves.values():
            curve[:, first : first + steps].masked_fill_(is_dropped, torch.nan)

    def is_over(self) -> bool:
        """A GPU is asked only now and then, since asking makes the host wait for it."""
        search, state, limit = self._search, self._search.state, self._algorithm.seconds
        if search.lower.device.type != "cpu" and search.generation < self._looked_at + _GENERATIONS_PER_LOOK:
            return False
        self._looked_at = search.generation
        have_all_stopped = bool(state["stop"].all())
        seconds = time.monotonic() - self._begun
        state["seconds"] = torch.tensor(seconds, dtype=torch.float64, device="cpu")
        is_late = limit is not None and seconds >= limit
        if is_late:
            state["stop"] = state["stop"].masked_fill(is_running(search), int(Stop.SECONDS))
        return have_all_stopped or is_late

    def _reasons(
        self, best_loss: Float[Tensor, "runs generations"], generations: Int[Tensor, " steps"]
    ) -> Int[Tensor, "runs steps"]:
        target, patience = self._algorithm.target, self._algorithm.patience
        losses = best_loss[:, generations]
        reasons = torch.zeros_like(losses, dtype=torch.long)
        if patience is not None:
            earlier = best_loss[:, (generations - patience).clamp(min=0)]
            reasons.masked_fill_((losses >= earlier) & (generations >= patience), int(Stop.PATIENCE))
        if target is not None:
            reasons.masked_fill_(losses <= target, int(Stop.TARGET))
        return reasons


def may_stop(algorithm: Algorithm) -> bool:
    return (algorithm.target, algorithm.patience, algorithm.seconds) != (None, None, None)


def is_running(search: Search) -> Bool[Tensor, " runs"]:
    if "stop" in search.state:
        return search.state["stop"] == 0
    return torch.ones(search.runs, dtype=torch.bool, device=search.lower.device)
