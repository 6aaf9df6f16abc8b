"""What the tests of the CPU's and the GPU's kernels share."""

import sys

import numpy as np
import torch

from iigatorch.core.monitor import Monitor
from iigatorch.forecasting.models.dynamic.kalman import DesignMatrix, Observations
from iigatorch.forecasting.models.dynamic.terms import System


class Detailed(Monitor):
    wants_statistics = True


class Keeper(Detailed):
    """Keeps the snapshot after three generations, and offers it to the next search."""

    saved = None

    def begin(self, stage, total):
        return self.saved

    def advance(self, done, snapshot):
        if done == 3:
            self.saved = {key: value.clone() for key, value in snapshot().items()}


def ordered_topk(values, count, dim, largest=True):
    """Torch leaves open which of two equal antibodies comes first. This decides as the kernel does."""
    is_fitness = sys._getframe(1).f_code.co_name == "select"
    order = (-values if is_fitness else values).argsort(dim=dim, stable=True)
    order = (order.flip(dim) if largest and not is_fitness else order)[:, :count]
    return torch.return_types.topk((values.gather(dim, order), order))


def kalman_problem(seed, runs, members, periods, states, tail):
    random = np.random.default_rng(seed)
    design = random.normal(size=(runs, periods, states)) * (random.random((runs, 1, states)) < 0.8)
    design[..., :2] = 1, 0
    target = np.where(random.random((runs, periods)) < 0.1, np.nan, random.standard_t(3, (runs, periods)))
    persistence = np.minimum(random.uniform(0.3, 1.3, (runs, members, states)), 1)
    persistence[..., :2] = 1, 0.9
    initial = random.uniform(0.1, 2, persistence.shape)
    initial[..., 2:] *= random.random((runs, 1, states - 2)) < 0.9
    disturbance = initial * (1 - persistence**2)
    disturbance[..., 0] = 0.1
    extent = random.integers(0, 3, runs), periods - random.integers(0, 3, runs)
    # Every third state has columns of each run's own, and the runs have the others' in reverse order.
    own_states = np.arange(2, states, 3)
    dated = design[::-1].copy()
    dated[..., own_states] = 7
    columns = DesignMatrix(
        *map(torch.tensor, (dated, np.arange(runs)[::-1].copy(), design[..., own_states], own_states))
    )
    return (
        Observations(torch.tensor(target), columns, *map(torch.tensor, (*extent, np.full(runs, tail)))),
        System(*map(torch.tensor, (persistence, disturbance, initial, random.uniform(0.1, 1, (runs, members))))),
    )
