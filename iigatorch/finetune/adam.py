"""Adam on minibatches, for all runs as one tensor. Kingma and Ba, 2015, with Loshchilov and Hutter's weight decay."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.monitor import Tensors
from iigatorch.core.settings import setting
from iigatorch.finetune.base import FineTuner, Stop, halt
from iigatorch.finetune.gradient import falling_rate
from iigatorch.finetune.objective import NetworkObjective, Objective
from iigatorch.finetune.systems import Weights

ByRun = Float[Tensor, "runs 1"] | float
_USUAL_BATCHES, _BATCH_RANGE = 8, (32, 512)


class Moments(NamedTuple):
    """Running means of the gradient and of its square. The defaults are torch.optim.Adam's."""

    mean: Weights
    squares: Weights
    momentum: float = 0.9
    squares_momentum: float = 0.999
    epsilon: float = 1e-8

    def descend(self, weights: Weights, gradient: Weights, step: ByRun, rate: ByRun, decay: float) -> None:
        """Changes the weights and the moments in place. Steps count from 1."""
        self.mean.lerp_(gradient, 1 - self.momentum)
        self.squares.lerp_(gradient.square(), 1 - self.squares_momentum)
        deviation = (self.squares / (1 - self.squares_momentum**step)).sqrt_().add_(self.epsilon)
        if decay:
            weights.mul_(1 - rate * decay)
        weights.addcdiv_(self.mean * (-rate / (1 - self.momentum**step)), deviation)


@dataclass(frozen=True, kw_only=True)
class Adam(FineTuner):
    """It works in float32. All runs see the rows in the same order, which is another in each epoch."""

    may_rise: ClassVar[bool] = True
    epochs: int = setting(300, "Most epochs. An epoch is one pass over the training rows.", at_least=0)
    max_failures: int | None = setting(
        30, "Stop after this many epochs in a row without a new best validation loss.", at_least=1
    )
    rate: float = setting(0.01, "The learning rate.", above=0)
    final_rate: float | None = setting(0.0, "The rate falls linearly to this. null keeps it fixed.", at_least=0)
    batch_size: int | None = setting(
        None, "Rows in a minibatch. null is an eighth of them, but from 32 to 512.", at_least=1
    )
    weight_decay: float = setting(0.0, "Each step shrinks the weights by the rate times this share.", at_least=0)

    def start(self, problem: Objective, weights: Weights) -> Tensors:
        zeros = torch.zeros_like(weights, dtype=torch.float32)
        return super().start(problem, weights) | {"mean": zeros, "squares": zeros}

    def step(self, problem: NetworkObjective, state: Tensors) -> Tensors:
        single, rows = problem.in_float32(), len(problem.rows)
        size = self.batch_size or min(max(-(-rows // _USUAL_BATCHES), _BATCH_RANGE[0]), _BATCH_RANGE[1])
        batches = single.minibatches(_shuffled(rows, state["epoch"][0]), size)
        weights = state["weights"].to(torch.float32, copy=True)
        moments = Moments(state["mean"].clone(), state["squares"].clone())
        rate = self.curves(state)["rate"].float()[:, None]
        steps_before = state["epoch"].float()[:, None] * len(batches)
        # A run's own rows may be few in a batch, so it is their expected count that divides the gradient.
        count_per_row = single.count[:, None] / rows
        for step, batch in enumerate(batches, 1):
            gradient = batch.gradient(weights) / (count_per_row * len(batch.rows))
            moments.descend(weights, gradient, steps_before + step, rate, self.weight_decay)
        moved = state | {
            "weights": weights.double(),
            "sse": single.total(weights).double(),
            "mean": moments.mean,
            "squares": moments.squares,
            "epoch": state["epoch"] + 1,
        }
        halt(moved, ~moved["sse"].isfinite(), Stop.DIVERGED)
        halt(moved, moments.mean.norm(dim=1) < self.min_gradient, Stop.GRADIENT)
        return moved

    def after_jump(self, state: Tensors) -> Tensors:
        """Or momentum would bring removed weights back."""
        return state | {"mean": torch.zeros_like(state["mean"])}

    def curves(self, state: Tensors) -> Tensors:
        return {"rate": falling_rate(self.rate, self.final_rate, self.epochs, state)}


def _shuffled(rows: int, epoch: Int[Tensor, ""]) -> Int[Tensor, " rows"]:
    """By a hash of the epoch and the row, so that a checkpoint needs no generator, and a GPU is not waited for."""
    keys = torch.arange(rows, device=epoch.device) + epoch * rows
    for _ in range(3):
        keys = ((keys ^ (keys >> 16)) * 0x45D9F3B) & 0xFFFFFFFF
    return keys.argsort(stable=True)
