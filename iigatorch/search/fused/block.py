"""Some generations for a kernel to run: their draws, and the state that they change."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int, UInt16

from iigatorch.core.monitor import Tensors
from iigatorch.networks.kernel import FusedLoss
from iigatorch.search.base import Search
from iigatorch.search.fused.rules import STATISTICS, recorded

# A block's draws stay in the cache, and it is over soon enough for progress, checkpoints and Ctrl-C.
_MOST_BYTES, _MOST_ACTIVATIONS = 2**22, 400_000_000
_STATE = ("population", "loss", "best", "best_loss", "scored")


class Block(NamedTuple):
    fine: Float[np.ndarray, "generations fine_draws"]
    coarse: UInt16[np.ndarray, "generations coarse_draws"]
    distinct: int
    """The runs that have draws of their own."""
    progress: Float[np.ndarray, " generations"]
    allowed: Int[np.ndarray, " generations"]
    """How many candidates the budget has left for each."""
    lower: Float[np.ndarray, " dim"]
    upper: Float[np.ndarray, " dim"]
    population: Float[np.ndarray, "runs population dim"]
    loss: Float[np.ndarray, "runs population"]
    best: Float[np.ndarray, "runs dim"]
    best_loss: Float[np.ndarray, " runs"]
    scored: Int[np.ndarray, " runs"]
    statistics: Float[np.ndarray, "runs generations statistics"]
    best_trail: Float[np.ndarray, "runs generations dim"]
    scored_trail: Int[np.ndarray, "runs generations"]
    in_detail: bool
    centre: Float[np.ndarray, "runs dim"]
    reach: Float[np.ndarray, "runs population"]
    """Room for a population's centre, and for each candidate's distance from it."""

    @classmethod
    def next_of(
        cls, search: Search, loss: FusedLoss, spent: list[int], fine: int, coarse: int, in_detail: bool
    ) -> "Block":
        """`fine` and `coarse` are one run's draws in a generation. The search moves on to the block's last."""
        runs, first, state = search.runs, search.generation, search.state
        cost = runs * state["loss"].shape[1] * loss.activations
        most = min(_MOST_BYTES // (runs * (4 * fine + 2 * coarse)), _MOST_ACTIVATIONS // cost)
        count = min(max(1, most), search.generations - first)
        search.generation += count
        floats, bits, distinct = search.random.blocks(count, runs, fine, coarse)
        progress, allowed = (
            np.arange(first, first + count) / search.generations,
            np.diff(spent[first : first + count + 1]),
        )
        population, losses, best, best_loss, scored = (in_place(search, name) for name in _STATE)
        statistics = np.empty((runs, count, len(STATISTICS)), dtype=np.float32)
        trail = np.empty((runs, count, search.dim), dtype=np.float32), np.empty((runs, count), dtype=np.int64)
        search.trail = torch.from_numpy(trail[0]), torch.from_numpy(trail[1])
        return cls(
            floats, bits, distinct, progress, allowed, search.lower.numpy(), search.upper.numpy(), population, losses,
            best, best_loss, scored, statistics, *trail, in_detail, np.empty_like(best), np.empty_like(losses),
        )  # fmt: skip

    def curves(self, own: list[str]) -> Tensors:
        places = recorded(own, self.in_detail)
        return {name: torch.from_numpy(self.statistics[..., place]) for name, place in places.items()}


def in_place(search: Search, name: str) -> np.ndarray:
    """Part of the state, for a kernel to change. It is a copy, since snapshots may share the old one."""
    search.state[name] = torch.from_numpy(values := search.state[name].numpy().copy())
    return values
