"""The one shape of every fine-tuner."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar

import torch
from jaxtyping import Bool
from torch import Tensor

from iigatorch.core.monitor import Tensors
from iigatorch.core.settings import Settings, setting
from iigatorch.finetune.objective import Objective
from iigatorch.finetune.systems import Weights


class Stop(IntEnum):
    """Why a run stopped. Users see the name in lower case."""

    RUNNING = 0
    GOAL = 1
    EPOCHS = 2
    DAMPING = 3
    GRADIENT = 4
    VALIDATION = 5
    CONVERGED = 6
    DIVERGED = 7


def halt(state: Tensors, condition: Bool[Tensor, " runs"], reason: Stop) -> None:
    """Stops the runs that meet the condition, unless they already have a reason."""
    state["stop"] = state["stop"].masked_fill(condition & (state["stop"] == 0), int(reason))


@dataclass(frozen=True, kw_only=True)
class FineTuner(Settings, ABC):
    """Settings, and one step. A state is a dict of tensors whose first axis is the run axis.

    Its "sse" is the objective's total, which for least squares is the sum of squared errors.
    """

    may_rise: ClassVar[bool] = False
    """Whether the loss rises and falls by chance, so that the lowest is to be kept."""
    epochs: int = setting(1000, "Most epochs. An epoch is one accepted step.", at_least=0)
    goal: float = setting(0.0, "Stop at this loss on the scaled training rows.", at_least=0)
    min_gradient: float = setting(1e-7, "Stop when the gradient of the loss is shorter.", at_least=0)
    max_failures: int | None = setting(
        6, "Stop after this many epochs in a row without a new best validation loss, and keep the best weights. "
        "null never stops early.", at_least=1,
    )  # fmt: skip

    def start(self, problem: Objective, weights: Weights) -> Tensors:
        zero = torch.zeros(len(weights), dtype=torch.long, device=weights.device)
        return {
            "weights": weights,
            "sse": problem.total(weights),
            "epoch": zero,
            "stop": zero.clone(),
        }

    @abstractmethod
    def step(self, problem: Any, state: Tensors) -> Tensors:
        """The state after trying for one more epoch. It must leave the tensors of `state` unchanged.

        Each fine-tuner names the kind of objective that it needs.
        """

    def after_jump(self, state: Tensors) -> Tensors:
        """The state after pruning has changed the weights behind the fine-tuner's back."""
        return state

    def curves(self, state: Tensors) -> Tensors:
        """Values to record for each epoch, besides the loss."""
        return {}

    @property
    def epoch_limit(self) -> int:
        return self.epochs


@dataclass(frozen=True, kw_only=True)
class NoFineTuning(FineTuner):
    """Keeps the search's winner, whatever the settings say."""

    def step(self, problem: Any, state: Tensors) -> Tensors:
        return state

    @property
    def epoch_limit(self) -> int:
        return 0
