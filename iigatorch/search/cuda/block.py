"""Launching a block of generations: their draws, and the state that they change."""

import ctypes
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from iigatorch.core.cuda.card import MOST_PER_LAUNCH, Card, Launch
from iigatorch.core.cuda.source import Struct, struct_in
from iigatorch.core.monitor import Tensors
from iigatorch.networks.cuda.loss import CudaLoss, Shape
from iigatorch.search.base import Search
from iigatorch.search.fused.rules import STATISTICS, recorded

_Block = struct_in("search/cuda/block.cuh", "Block")
_STATE = ("population", "loss", "best", "best_loss", "scored")
_MOST_DRAWS = 2**26
_MOST_GENES = 2**20
# In multiplications: one block of threads scores so much in about the time that two more launches take.
_MOST_SCORED_ALONE = 2_000_000
# A run that has a multiprocessor to itself takes all its warps. Where runs must queue, small blocks idle less.
_WARPS_ALONE, _WARPS_IN_A_QUEUE = 32, 8


class Build(NamedTuple):
    """What a kernel of generations is compiled for."""

    shape: Shape
    population: int
    scores_itself: bool

    @staticmethod
    def serves(loss: CudaLoss, population: int) -> bool:
        """One block of threads breeds a whole run, which is slower than torch's operators for a very large one."""
        return population * loss.shape.network.size <= _MOST_GENES

    @classmethod
    def of(cls, loss: CudaLoss, population: int) -> "Build":
        is_small = loss.shape.has_few_rows and population * loss.multiplications <= _MOST_SCORED_ALONE
        return cls(loss.shape, population, is_small)

    @property
    def constants(self) -> dict[str, int]:
        return self.shape.constants | {"POPULATION": self.population, "SCORES_ITSELF": self.scores_itself}

    def kernel(self, card: Card, path: str) -> "Generations":
        return Generations(self, card.kernel(path, "generations", self.constants))


class Generations(NamedTuple):
    build: Build
    kernel: Any

    def next_block(self, search: Search, loss: CudaLoss, spent: list[int], draws: int, in_detail: bool) -> Struct:
        """`draws` are one run's in a generation. The search moves on to the block's last."""
        runs, population, finished = search.runs, self.build.population, search.generation
        # Breeding compares at most every pair of candidates. A block ends soon enough for progress and Ctrl-C too.
        per_run = population * (loss.multiplications + population * search.dim)
        # One launch takes as long with one run as with one for each multiprocessor.
        busy = max(runs, loss.card.multiprocessors) if self.build.scores_itself else runs
        most = min(_MOST_DRAWS // (runs * draws), MOST_PER_LAUNCH // (busy * per_run))
        steps = min(max(1, most), search.generations - finished)
        search.generation += steps
        state = {name: in_place(search, name) for name in _STATE}
        search.trail = state["best"].new_empty(runs, steps, search.dim), state["scored"].new_empty(runs, steps)
        return _Block(
            loss.card.device,
            draws=search.random.uniform(runs, steps, draws).contiguous(),
            lower=search.lower,
            upper=search.upper,
            **state,
            statistics=state["loss"].new_empty(runs, steps, len(STATISTICS)),
            best_trail=search.trail[0],
            scored_trail=search.trail[1],
            centre=state["best"].new_empty(runs, search.dim),
            reach=state["loss"].new_empty(runs, population),
            steps=steps,
            draws_per_step=draws,
            finished=finished,
            generations=search.generations,
            last_allowed=spent[search.generation] - spent[search.generation - 1],
            in_detail=in_detail,
        )

    def run(self, loss: CudaLoss, block: Struct, rules: Struct, candidates: Tensor, own_curves: list[str]) -> Tensors:
        """`candidates` is where the algorithm's `ask` leaves them. It gives the block's curves."""
        card, (runs, population, _) = loss.card, candidates.shape
        parts = 1 if self.build.scores_itself else loss.parts(runs * population)
        offer = loss.offer(candidates, parts, is_whole=False)
        threads = card.threads(_WARPS_ALONE if runs <= card.multiprocessors else _WARPS_IN_A_QUEUE)

        def turn(number: int) -> Launch:
            return Launch(self.kernel, runs, threads, (loss.table, offer, block, rules, ctypes.c_int(number)))

        def launches() -> Iterator[Launch]:
            yield turn(0)
            if not self.build.scores_itself:
                scoring = loss.launches(offer)
                for step in range(block.steps):
                    yield from scoring
                    yield turn(step + 1)

        card.run(launches())
        statistics = block.tensors["statistics"]
        return {name: statistics[..., place] for name, place in recorded(own_curves, block.in_detail).items()}


def in_place(search: Search, name: str) -> Tensor:
    """Part of the state, for a kernel to change. It is a copy, since snapshots may share the old one."""
    search.state[name] = search.state[name].clone(memory_format=torch.contiguous_format)
    return search.state[name]
