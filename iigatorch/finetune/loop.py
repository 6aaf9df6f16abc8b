"""The epoch loop: stopping, early stopping, pruning and curves, for any fine-tuner."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from jaxtyping import Bool
from torch import Tensor

from iigatorch.core import devices
from iigatorch.core.monitor import CURVE, UNWATCHED, Monitor, Tensors, prefixed, section
from iigatorch.finetune.base import FineTuner, Stop, halt
from iigatorch.finetune.bayesian import Bayesian
from iigatorch.finetune.lm import LM
from iigatorch.finetune.objective import NetworkObjective
from iigatorch.finetune.problem import NetworkProblem
from iigatorch.finetune.pruning import Alive, Pruning, trainable_weights
from iigatorch.finetune.systems import RunIndex, Weights
from iigatorch.networks.mlp import MLP

STEPS_PER_CHECK = 5
"""The host looks for finished runs, and drops them from the batch, only this often."""
# In entries of the Jacobians. With fewer, torch's threads mostly wait for each other.
_WORTH_THREADS = 200_000


@dataclass(frozen=True)
class Tuning:
    """One fine-tuning of a batch of runs."""

    tuner: FineTuner
    problem: NetworkObjective
    validation: NetworkObjective | None = None
    pruning: Pruning | None = None
    known: Tensors = field(default_factory=dict)
    """Parts of the first state, in place of the fine-tuner's own."""

    @torch.no_grad()
    def run(self, weights: Weights, monitor: Monitor, alive: Alive | None = None) -> tuple[Tensors, Tensors]:
        """The final state, and curves of shape [runs, epochs + 1] that are NaN after a run's last epoch."""

        def snapshot() -> Tensors:
            return prefixed("state.", state) | prefixed(CURVE, curves)

        if saved := monitor.begin("finetune", self.tuner.epoch_limit):
            state, curves = devices.moved((section("state.", saved), section(CURVE, saved)), weights.device)
        else:
            state, curves = self.start(weights, alive)
        fused = self._fused_epochs(state)
        while self.tuner.epoch_limit and len(runs := (state["stop"] == 0).nonzero()[:, 0]):
            state = fused(state, curves, len(runs)) if fused else self._advanced(state, curves, runs)
            monitor.advance(int(state["epoch"][runs].max()), snapshot)
        monitor.end(snapshot)
        return state | section("kept.", state), curves

    def run_briefly(self, weights: Weights) -> Tensors:
        """The state after a few epochs. A GPU is never looked at, so there rejected steps count too."""
        if weights.device.type == "cpu":
            return self.run(weights, UNWATCHED)[0]
        (state, curves), runs = self.start(weights), torch.arange(len(weights), device=weights.device)
        for _ in range(0, self.tuner.epoch_limit, STEPS_PER_CHECK):
            state = self.advance(state, curves, runs)
        return state

    def start(self, weights: Weights, alive: Alive | None = None) -> tuple[Tensors, Tensors]:
        state = self.tuner.start(self.problem, weights) | self.known
        if alive is None and self.pruning:
            alive = weights.new_ones(len(weights), self._mlp.hidden[0], dtype=torch.bool)
        if alive is not None:
            state["alive"] = alive
        if self.validation is not None:
            state["validation_loss"] = self.validation.total(weights) / self.validation.count
        if self._kept_by:
            state |= prefixed("kept.", _worth_keeping(state)) | {"failures": torch.zeros_like(state["epoch"])}
        halt(state, ~state["sse"].isfinite(), Stop.DIVERGED)
        self._check_limits(state)
        curves = {
            name: value.new_full((len(value), self.tuner.epoch_limit + 1), torch.nan)
            for name, value in self._curves(state).items()
        }
        for name, value in self._curves(state).items():
            curves[name][:, 0] = value
        return state, curves

    def advance(self, state: Tensors, curves: Tensors, runs: Tensor) -> Tensors:
        """Up to STEPS_PER_CHECK steps of the given runs, with no look at a GPU."""
        states = [state]
        for _ in range(STEPS_PER_CHECK):
            moved = self.tuner.step(self._problem_for(state), state)
            if self.pruning:
                moved = self._prune(self.pruning, moved, moved["epoch"] > state["epoch"])
            if self.validation is not None:
                moved = moved | {"validation_loss": self.validation.total(moved["weights"]) / self.validation.count}
            if self._kept_by:
                moved = self._keep_best(self._kept_by, moved, moved["epoch"] > state["epoch"])
            self._check_limits(state := moved)
            states.append(state)
            # Looking costs nothing on a CPU, so there the batch is cut down as soon as that pays.
            if runs.device.type == "cpu" and 5 * state["stop"].count_nonzero() >= len(runs):
                break
        # A run that stopped went on with the others, and what it did after that is dropped.
        history = {name: torch.stack([own[name] for own in states]) for name in state}
        taken, each = (history["stop"][:-1] == 0).cumprod(dim=0).sum(dim=0), torch.arange(len(runs), device=runs.device)
        epochs = history["epoch"].gather(0, torch.arange(len(states), device=runs.device)[:, None].minimum(taken))
        # An epoch's record is that of the step that reached it, and not of the rejected ones after it.
        reached = (epochs[:, None] > epochs).sum(dim=1)
        for name, values in self._curves(history).items():
            values = torch.cat([curves[name][runs, epochs[:1]], values[1:]])
            curves[name].index_put_((runs, epochs), values.gather(0, reached))
        return {name: values[taken, each] for name, values in history.items()}

    def _advanced(self, state: Tensors, curves: Tensors, runs: Tensor) -> Tensors:
        entries = len(runs) * self.problem.network.size * len(self.problem.rows)
        with (
            devices.limited_threads(1 if entries < _WORTH_THREADS else None),
            # Only LM on an MLP does without autograd.
            torch.inference_mode(isinstance(self.problem.network, MLP) and isinstance(self.tuner, LM)),
            torch.no_grad(),
        ):
            moved = self._of_runs(runs).advance({name: value[runs] for name, value in state.items()}, curves, runs)
        return {name: value.index_copy(0, runs, moved[name]) for name, value in state.items()}

    def _fused_epochs(self, state: Tensors) -> Callable[[Tensors, Tensors, int], Tensors] | None:
        """The compiled form, where there is one. A subclass of a fine-tuner has none."""
        tuner, problem = self.tuner, self._problem_for(state)
        if type(tuner) not in (LM, Bayesian) or not tuner.epochs or self.pruning:
            return None
        assert isinstance(problem, NetworkProblem)
        kernel = problem.kernel("epochs")
        return kernel.FusedEpochs(tuner, problem, self.validation, len(state["weights"])) if kernel else None

    @property
    def _kept_by(self) -> str | None:
        """The part of the state by which a run's best epoch is chosen. None where its last one counts."""
        if self.validation is not None and self.tuner.max_failures is not None:
            return "validation_loss"
        return "sse" if self.tuner.may_rise else None

    @property
    def _mlp(self) -> MLP:
        assert isinstance(self.problem.network, MLP)
        return self.problem.network

    def _of_runs(self, runs: RunIndex) -> "Tuning":
        validation = None if self.validation is None else self.validation.of_runs(runs)
        return replace(self, problem=self.problem.of_runs(runs), validation=validation)

    def _problem_for(self, state: Tensors) -> NetworkObjective:
        if "alive" not in state:
            return self.problem
        return replace(self.problem, trainable=trainable_weights(self._mlp, state["alive"]).to(state["weights"].dtype))

    def _check_limits(self, state: Tensors) -> None:
        # A user's loss may be negative, and then 0 is no goal.
        is_reached = state["sse"] <= self.tuner.goal * self.problem.count if self.tuner.goal else state["sse"] == 0
        halt(state, is_reached, Stop.GOAL)
        halt(state, state["epoch"] >= self.tuner.epoch_limit, Stop.EPOCHS)

    def _prune(self, pruning: Pruning, state: Tensors, stepped: Bool[Tensor, " runs"]) -> Tensors:
        # The last rounds are left out, so that a run can always recover from one.
        epoch = state["epoch"]
        due = stepped & (epoch % pruning.interval == 0) & (epoch + pruning.interval <= self.tuner.epoch_limit)
        due &= state["stop"] == 0
        if due.device.type == "cpu" and not due.any():
            return state
        weights, alive = pruning.prune(self._mlp, self.problem.rows, state["weights"], state["alive"])
        pruned = {"weights": weights, "alive": alive, "sse": self.problem.total(weights)}
        pruned = self.tuner.after_jump(state | pruned)
        return blended(due & (alive != state["alive"]).any(dim=1), pruned, state)

    def _keep_best(self, measure: str, state: Tensors, stepped: Bool[Tensor, " runs"]) -> Tensors:
        better = state[measure] < state[f"kept.{measure}"]
        state = blended(better, state | prefixed("kept.", _worth_keeping(state)), state)
        state["failures"] = torch.where(better, 0, state["failures"] + stepped)
        if measure == "validation_loss" and self.tuner.max_failures:
            halt(state, state["failures"] >= self.tuner.max_failures, Stop.VALIDATION)
        return state

    def _curves(self, state: Tensors) -> Tensors:
        """Of one state, or of several along a first axis."""
        shape = state["sse"].shape
        own = self.tuner.curves({name: values.flatten(0, len(shape) - 1) for name, values in state.items()})
        validation = {"validation_loss": state["validation_loss"]} if self.validation is not None else {}
        return {"loss": state["sse"] / self.problem.count} | validation | {name: own[name].view(shape) for name in own}


def _worth_keeping(state: Tensors) -> Tensors:
    return {name: state[name] for name in ("weights", "sse", "alive", "validation_loss") if name in state}


def blended(chosen: Bool[Tensor, " runs"], new: Tensors, old: Tensors) -> Tensors:
    """The new state for the chosen runs, and the old one for the rest."""
    return {
        name: value if value is old[name] else torch.where(chosen.view(-1, *[1] * (value.dim() - 1)), value, old[name])
        for name, value in new.items()
    }
