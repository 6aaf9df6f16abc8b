"""Full-batch gradient descent, the papers' "BP". The falling rate is Pan's eq. 41 and 42."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.monitor import Tensors
from iigatorch.core.settings import setting
from iigatorch.finetune.base import FineTuner, Stop, halt
from iigatorch.finetune.objective import NetworkObjective, Objective
from iigatorch.finetune.systems import Weights

_DIVERGED_FACTOR = 1e6


@dataclass(frozen=True, kw_only=True)
class GradientDescent(FineTuner):
    """Steps down half the loss. A run that diverges returns to its best weights and stops."""

    rate: float = setting(0.1, "The learning rate.", above=0)
    final_rate: float | None = setting(None, "The rate falls linearly to this. null keeps it fixed.", at_least=0)

    def start(self, problem: Objective, weights: Weights) -> Tensors:
        state = super().start(problem, weights)
        return self.after_jump(state) | {"first_sse": state["sse"]}

    def step(self, problem: NetworkObjective, state: Tensors) -> Tensors:
        gradient = problem.gradient(state["weights"]) / (2 * problem.count[:, None])
        weights = state["weights"] - self.curves(state)["rate"][:, None] * gradient
        sse = problem.total(weights)
        lower = sse < state["lowest_sse"]
        diverged = ~(sse <= _DIVERGED_FACTOR * (state["first_sse"].abs() + problem.count))
        moved = state | {
            "lowest_sse": torch.where(lower, sse, state["lowest_sse"]),
            "lowest_at": torch.where(lower[:, None], weights, state["lowest_at"]),
            "weights": torch.where(diverged[:, None], state["lowest_at"], weights),
            "sse": torch.where(diverged, state["lowest_sse"], sse),
            "epoch": state["epoch"] + 1,
        }
        halt(moved, diverged, Stop.DIVERGED)
        halt(moved, 2 * gradient.norm(dim=1) < self.min_gradient, Stop.GRADIENT)
        return moved

    def after_jump(self, state: Tensors) -> Tensors:
        return state | {"lowest_sse": state["sse"], "lowest_at": state["weights"]}

    def curves(self, state: Tensors) -> Tensors:
        return {"rate": falling_rate(self.rate, self.final_rate, self.epochs, state)}


def falling_rate(first: float, final: float | None, epochs: int, state: Tensors) -> Float[Tensor, " runs"]:
    fall = 0.0 if final is None else (first - final) / max(1, epochs)
    return first - fall * state["epoch"].to(state["sse"].dtype)
