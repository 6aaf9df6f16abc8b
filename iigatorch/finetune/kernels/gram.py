"""Jᵀe and JᵀJ of an MLP, for its posterior. `NetworkProblem.weight_system` holds the definition in torch."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.finetune.kernels.jacobian import Columns, Wiring
from iigatorch.finetune.kernels.systems import Room, choose_active, linearise, threads_for
from iigatorch.finetune.systems import Weights
from iigatorch.networks import atomics
from iigatorch.networks.base import Network
from iigatorch.networks.compiling import cached, compiled, on_threads
from iigatorch.networks.pointers import as_pointers
from iigatorch.networks.rows import Rows


@cached
@compiled()
def _systems(wiring: Any, columns: Any, arrays: Any, runs: int, counter: Any, room: Any) -> None:
    wiring, columns, room, size = as_pointers(wiring), as_pointers(columns), as_pointers(room), wiring.size
    weights, trainable, gradient, gram = as_pointers(arrays)
    run = atomics.add(counter, 0, 1)
    while run < runs:
        count, own = choose_active(trainable + run * size, size, room), gram + run * size * size
        linearise(wiring, columns, run, weights + run * size, count, room)
        for i in range(count):
            row = room.active[i]
            gradient[run * size + row] = room.gradient[row]
            for j in range(i, count):
                own[row * size + room.active[j]] = own[room.active[j] * size + row] = room.gram[i * room.tall + j]
        run = atomics.add(counter, 0, 1)


def gradient_and_gram(
    network: Network, rows: Rows, whitening: Tensor | None, trainable: Weights | None, weights: Weights
) -> tuple[Weights, Float[Tensor, "runs weights weights"]]:
    wiring, columns, (runs, size) = Wiring.of(network), Columns.of(rows, whitening), weights.shape
    gradient, gram, counter = np.zeros((runs, size)), np.zeros((runs, size, size)), np.zeros(1, np.int64)
    mask = np.full((runs, size), 1.0 if trainable is None else trainable.numpy(), float)
    arrays = (weights.contiguous().numpy(), mask, gradient, gram)
    on_threads(
        lambda _: _systems(wiring, columns, arrays, runs, counter, Room.of(wiring, columns, wants_gram=True)),
        threads_for(runs, gram.size * len(rows)),
    )
    return torch.from_numpy(gradient), torch.from_numpy(gram)
