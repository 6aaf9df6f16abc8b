"""Comparing a kernel's generations with torch's, before the kernel is trusted."""

import math
from collections.abc import Callable
from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.cuda.card import Card
from iigatorch.core.devices import CPU
from iigatorch.core.errors import KernelError
from iigatorch.core.monitor import UNWATCHED
from iigatorch.core.randomness import RandomSource
from iigatorch.networks.cuda.loss import CudaLoss, Shape, TinyCase
from iigatorch.search.base import Algorithm, Search
from iigatorch.search.fused import Advance
from iigatorch.search.loop import Loss, run_search

# Rounding may put a draw on the other side of a threshold, which changes a child or two.
_LEAST_AGREEMENT = 0.9


class SameDraws(RandomSource):
    """Each run has its own stream, whose numbers do not depend on the device or on how they are asked for."""

    def __init__(self, seed: int, device: torch.device, runs: int) -> None:
        super().__init__(seed, device)
        self._streams = [RandomSource(seed * runs + run, CPU) for run in range(runs)]

    def uniform(self, runs: int, *shape: int, coarse: bool = False) -> Float[Tensor, "runs ..."]:
        draws = torch.cat([stream.uniform(1, math.prod(shape)) for stream in self._streams])
        return draws.view(runs, *shape).to(self.device)


def require_agreement(card: Card, shape: Shape, algorithm: Algorithm, fused: Callable[[CudaLoss], Advance]) -> None:
    """The algorithm should have few generations, since two searches that part never meet again."""
    case = TinyCase.of(shape)

    def last_population(
        device: torch.device, loss: Loss, advance: Advance | None
    ) -> Float[Tensor, "runs population 2"]:
        """Each candidate as two numbers, from its loss and from its genes."""
        upper = torch.ones(shape.network.size, dtype=torch.float32, device=device)
        search = Search(-upper, upper, case.runs, SameDraws(0, device, case.runs))
        run_search(algorithm, loss, search, UNWATCHED, advance)
        return torch.stack([search.state["loss"].log(), search.state["population"].sum(dim=2)], dim=2).cpu()

    loss = case.on(card, shape)
    found = last_population(card.device, loss, fused(loss))
    expected = last_population(CPU, partial(case.reference, shape.network), None)
    # In any order, since torch leaves open which of two equal antibodies comes first.
    is_same = torch.isclose(found[:, :, None], expected[:, None], rtol=1e-4, atol=1e-3).all(dim=3)
    if is_same.any(dim=2).float().mean() < _LEAST_AGREEMENT:
        raise KernelError(f"{type(algorithm).__name__} on a test case differs from torch's")
