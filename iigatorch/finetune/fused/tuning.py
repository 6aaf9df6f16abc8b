"""From a `Tuning`'s tensors to the kernel's arrays, and back."""

from typing import Any

import numpy as np
import torch

from iigatorch.core.monitor import Tensors
from iigatorch.finetune.bayesian import Bayesian
from iigatorch.finetune.fused.epochs import Curves, Rule, Runs, advance_runs
from iigatorch.finetune.kernels.jacobian import Columns, Wiring
from iigatorch.finetune.kernels.systems import Room, threads_for
from iigatorch.finetune.lm import LM, TRIES_ON_CPU, TRIES_PER_JACOBIAN
from iigatorch.finetune.objective import NetworkObjective
from iigatorch.finetune.problem import NetworkProblem
from iigatorch.networks.compiling import on_threads
from iigatorch.networks.mlp import MLP

# So many multiplications are over soon enough for progress, checkpoints and Ctrl-C.
_MOST_PER_CALL = 10_000_000_000
# What a step costs besides its matrices, and each entry of its Jacobian besides the Gram matrix.
_PER_STEP, _PER_ENTRY = 100_000, 40
_MOST_STEPS = 100
_MATRICES, _COUNTS = ("weights", "decay", "kept_weights", "group"), ("epoch", "stop", "steps", "failures", "group")


class FusedEpochs:
    """It holds what stays the same from one call to the next."""

    def __init__(self, tuner: LM, problem: NetworkProblem, validation: NetworkObjective | None, runs: int) -> None:
        assert isinstance(problem.network, MLP)
        size, residuals = problem.network.size, len(problem.rows) * problem.network.outputs
        self._cost = _PER_STEP + size * residuals * (_PER_ENTRY + min(size, residuals))
        self._wiring, self._rule = Wiring.of(problem.network), _rule(tuner, validation is not None)
        self._columns = Columns.of(problem.rows, problem.whitening)
        self._held_out = self._columns if validation is None else Columns.of(validation.rows)
        self._rooms: list[tuple[Room, Room]] = []
        self._fixed = {
            "trainable": np.full((runs, size), 1.0 if problem.trainable is None else problem.trainable.numpy(), float),
            "residuals": np.full(runs, problem.count.numpy()),
            "validation_residuals": np.full(runs, 1.0 if validation is None else validation.count.numpy()),
        }

    def __call__(self, state: Tensors, curves: Tensors, running: int) -> Tensors:
        """The state after some more steps. The curves are changed in place."""
        # Copies, since snapshots may share the old state.
        arrays = {name: value.numpy().copy() for name, value in state.items()}
        named = {name.replace(".", "_"): value for name, value in arrays.items()} | self._fixed
        shape = state["weights"].shape
        runs = Runs(*(named[name] if name in named else _unused(name, shape) for name in Runs._fields))
        spare = np.zeros(curves["loss"].shape)
        records = Curves(*(curves[name].numpy() if name in curves else spare for name in Curves._fields))
        steps = min(_MOST_STEPS, self._rule.epochs * 2, max(1, _MOST_PER_CALL // (running * self._cost)))
        threads = threads_for(running, running * steps * self._cost)
        while len(self._rooms) < threads:
            room = Room.of(self._wiring, self._columns)
            self._rooms.append((room, Room.of(self._wiring, self._held_out) if self._rule.is_validated else room))
        shared = (self._wiring, self._columns, self._held_out, self._rule, runs, records, steps, np.zeros(1, np.int64))
        on_threads(lambda thread: advance_runs(*shared, *self._rooms[thread]), threads)
        return {name: torch.from_numpy(values) for name, values in arrays.items()}


def _unused(name: str, shape: torch.Size) -> np.ndarray:
    """Part of a state that this fine-tuner does not have. LM is Bayesian regularisation with no decay, and β = 1."""
    return np.full(shape if name in _MATRICES else shape[0], name == "beta", np.int64 if name in _COUNTS else float)


def _rule(tuner: LM, is_validated: bool) -> Rule:
    def given(value: Any, kind: type) -> Any:
        return kind(-1 if value is None else value)

    decrease, increase = tuner.damping_factors
    rule = Rule(
        tuner.epochs, float(tuner.goal), given(tuner.min_gradient, float), given(tuner.max_failures, int),
        float(decrease), float(increase), given(tuner.mu_max, float), TRIES_ON_CPU, is_validated,
    )  # fmt: skip
    if not isinstance(tuner, Bayesian):
        return rule
    return rule._replace(
        tries=TRIES_PER_JACOBIAN, is_bayesian=True, warmup=tuner.warmup, has_own_units=tuner.initial_decay is None,
        grouped=tuner.grouped, pooling=float(tuner.pooling), tolerance=float(tuner.tolerance),
    )  # fmt: skip
