"""Launching the Kalman filter on a GPU."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import torch

from iigatorch.core.cuda.card import MOST_PER_LAUNCH, Card, Launch, card_of
from iigatorch.core.cuda.source import struct_in
from iigatorch.core.devices import CPU, moved
from iigatorch.core.errors import KernelError
from iigatorch.core.randomness import RandomSource
from iigatorch.forecasting.models.dynamic.kalman import (
    DesignMatrix,
    Filtered,
    Observations,
    reference_filter,
    unfiltered,
)
from iigatorch.forecasting.models.dynamic.terms import System

_SOURCE = "forecasting/models/dynamic/kalman.cu"
_Filter = struct_in(_SOURCE, "Filter")
_WARPS_PER_BLOCK = 16
# What an entry of the covariance costs in a period, in float32 multiplications. A consumer's card is slow in float64.
_PER_ENTRY = 400


def prepared(device: torch.device) -> Callable[[Observations, System, Filtered], None]:
    """A function that moves a state on through the observations, in place."""
    card = card_of(device)
    return functools.partial(_filter, card, _checked_kernel(card))


def _filter(card: Card, kernel: Any, observations: Observations, system: System, state: Filtered) -> None:
    runs, members, states = state.mean.shape
    periods = observations.target.shape[1]
    given = observations._asdict() | system._asdict()
    given["design"] = given.pop("columns").whole()
    del given["initial"]
    arrays = _Filter(
        card.device,
        **{name: values.contiguous() for name, values in given.items()},
        **state._asdict(),
        room=state.mean.new_empty(runs, members, states + 2, states),
        members=members,
        periods=periods,
        states=states,
    )
    # A launch takes as long with one block as with one for each multiprocessor.
    stride = max(1, MOST_PER_LAUNCH // (max(runs * members, card.multiprocessors) * states**2 * _PER_ENTRY))
    threads = card.threads(_WARPS_PER_BLOCK)
    firsts = range(0, periods if runs * members else 0, stride)
    spans = ((ctypes.c_int(first), ctypes.c_int(min(first + stride, periods))) for first in firsts)
    card.run(Launch(kernel, runs * members, threads, (arrays, *span)) for span in spans)


@functools.cache
def _checked_kernel(card: Card) -> Any:
    kernel = card.kernel(_SOURCE, "filter", {})
    random, runs, members, periods, states = RandomSource(0, CPU), 2, 2, 5, 35
    start = torch.arange(runs, device=CPU)
    target = random.normal(runs, periods).double()
    design = random.normal(runs, periods, states).double()
    columns = DesignMatrix(design, start, design[..., :0], start[:0])
    observations = Observations(target, columns, start, torch.full_like(start, periods), target.new_full((runs,), 6))
    persistence, disturbance, initial = random.uniform(3, runs, members, states).double()
    system = System(persistence, disturbance, initial, random.uniform(runs, members).double())
    found = moved(unfiltered(system), card.device)
    _filter(card, kernel, moved(observations, card.device), moved(system, card.device), found)
    if not all(map(torch.allclose, moved(found, CPU), reference_filter(observations, system))):
        raise KernelError("the Kalman filter of a test case differs from torch's")
    return kernel
