"""Levenberg-Marquardt. Its defaults do not depend on the units of the residuals."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.core.monitor import Tensors
from iigatorch.core.settings import setting
from iigatorch.finetune.base import FineTuner, Stop, halt
from iigatorch.finetune.objective import Objective
from iigatorch.finetune.problem import LeastSquares
from iigatorch.finetune.systems import Diagonal, RunIndex, System, Weights

ByRun = Float[Tensor, " runs"]
# Shares of the largest diagonal entry of JᵀJ: the first damping, and its limits.
FIRST_DAMPING, DAMPING_RANGE = 1e-3, (1e-30, 1e16)
# The factors on μ. Those of trainlm overshoot both ways, which wastes every other try and crawls along valleys.
_GENTLE, _TRAINLM = (0.2, 3.0), (0.1, 10.0)
# A fall of the objective by less than this share is lost in rounding, and so are residuals this small beside J·w.
ROUNDING = 4 * torch.finfo(torch.float64).eps
# A run that can get no further is at a minimum if its residuals have a smaller cosine with each column of J.
FLAT_COSINE = 1e-4
# A rejected try keeps the Jacobian. A run that fails every try goes on from its raised μ at the next step.
TRIES_PER_JACOBIAN = 2
# A CPU pays only for the runs that try again, so it can afford to go on.
TRIES_ON_CPU = 16


class Penalised(NamedTuple):
    """Σe² + Σ decay·w², linearised at the weights with which an epoch starts. μ is in units of β."""

    problem: LeastSquares
    system: System
    start: Weights
    decay: Diagonal
    beta: ByRun
    pull: Weights
    gradient: Weights
    value: ByRun

    @classmethod
    def at(cls, problem: LeastSquares, system: System, state: Tensors, decay: Diagonal, beta: ByRun) -> "Penalised":
        start, pull = state["weights"], decay * state["weights"]
        value = state["sse"] + torch.linalg.vecdot(pull, start)
        return cls(problem, system, start, decay, beta, pull, system.gradient + pull, value)

    def of_runs(self, runs: RunIndex) -> "Penalised":
        return Penalised(self.problem.of_runs(runs), self.system.of_runs(runs), *(part[runs] for part in self[2:]))

    def is_zero(self) -> Bool[Tensor, " runs"]:
        return self.value <= ROUNDING**2 * (self.system.diagonal * self.start.square()).sum(dim=1)

    def is_flat(self) -> Bool[Tensor, " runs"]:
        limit = (FLAT_COSINE**2 * self.value)[:, None] * (self.system.diagonal + self.decay)
        return (self.gradient.square() <= limit).all(dim=1)


@dataclass(frozen=True, kw_only=True)
class LM(FineTuner):
    """Solves (JᵀJ + μI)·Δ = −Jᵀe, and raises μ until the step lowers the error."""

    min_gradient: float | None = setting(  # type: ignore[assignment]
        None,
        "Stop when the gradient of the loss is shorter. null goes on to the limit of rounding.",
        at_least=0,
    )
    mu: float | None = setting(
        None, "The first damping μ. null is 0.001 of the largest diagonal entry of JᵀJ.", above=0
    )
    mu_decrease: float | None = setting(
        None, "Factor on μ after an accepted step. null is 0.2, or 0.1 if `mu` is set.", above=0, below=1
    )
    mu_increase: float | None = setting(
        None, "Factor on μ after a rejected step. null is 3, or 10 if `mu` is set.", above=1
    )
    mu_max: float | None = setting(None, "Stop when μ is larger. null stops when steps are lost in rounding.", above=0)

    def start(self, problem: Objective, weights: Weights) -> Tensors:
        """Without a setting, μ is NaN until the first Jacobian."""
        return super().start(problem, weights) | {"mu": weights.new_full((len(weights),), self.mu or torch.nan)}

    def step(self, problem: LeastSquares, state: Tensors) -> Tensors:
        weights, system = state["weights"], problem.linearise(state["weights"])
        if self.mu is None:
            state = state | {"mu": torch.where(state["mu"].isnan(), FIRST_DAMPING * system.largest, state["mu"])}
        objective = Penalised.at(
            problem, system, state, weights.new_zeros(len(weights), 1), torch.ones_like(state["mu"])
        )
        if self.min_gradient is None:
            halt(state := dict(state), objective.is_zero(), Stop.GRADIENT)
        return self._descend(objective, state, TRIES_ON_CPU if weights.device.type == "cpu" else TRIES_PER_JACOBIAN)[0]

    def curves(self, state: Tensors) -> Tensors:
        return {"mu": state["mu"]}

    @property
    def damping_factors(self) -> tuple[float, float]:
        decrease, increase = _GENTLE if self.mu is None else _TRAINLM
        return self.mu_decrease or decrease, self.mu_increase or increase

    def _descend(self, objective: Penalised, state: Tensors, tries: int) -> tuple[Tensors, ByRun]:
        """One epoch, for each run that can find a better point. It also gives the objective at the last try.

        A GPU makes all the tries at once. Looking costs nothing on a CPU, so there only the runs that failed try again.
        """
        state, is_cpu = dict(state), objective.value.device.type == "cpu"
        if self.min_gradient is not None:
            limit = self.min_gradient / 2 * objective.problem.count
            halt(state, objective.gradient.norm(dim=1) < limit, Stop.GRADIENT)
        moved = self._tried(objective, state, 1 if is_cpu else tries)
        for _ in range(tries - 1 if is_cpu else 0):
            runs = ((moved["stop"] == 0) & (moved["epoch"] == state["epoch"])).nonzero()[:, 0]
            if not len(runs):
                break
            again = self._tried(objective.of_runs(runs), {name: value[runs] for name, value in moved.items()}, 1)
            moved = {name: value.index_copy(0, runs, again[name]) for name, value in moved.items()}
        value = moved.pop("value")
        return state | moved, value

    def _tried(self, objective: Penalised, state: Tensors, tries: int) -> Tensors:
        """Tries with ever more damping, along a first axis. A run takes the first that is accepted or stops it."""
        decrease, increase = self.damping_factors
        unit = objective.system.largest * objective.beta
        factors = torch.logspace(0, tries, tries + 1, increase, dtype=unit.dtype, device=unit.device)
        ladder = state["mu"] * factors[:, None]
        mu, raised = ladder[:-1], ladder[1:]
        step = objective.system.step(objective.decay.addcdiv(mu[..., None], objective.beta[:, None]), objective.pull)
        weights = objective.start + step
        sse = objective.problem.totals(weights.transpose(0, 1)).T
        # A step that is not finite makes this NaN, even with no decay, and so is rejected.
        value = sse + (objective.decay * weights.square()).sum(dim=2)
        is_better = value < objective.value

        stop = ~(raised <= (self.mu_max or DAMPING_RANGE[1] * unit)) * int(Stop.DAMPING)
        # A step that promises no measurable gain.
        is_stuck = torch.linalg.vecdot(objective.gradient, step).abs() <= ROUNDING * objective.value
        if self.mu_max is None:
            stop.masked_fill_(is_stuck, int(Stop.DAMPING))
        if self.min_gradient is None:
            stop.masked_fill_(is_stuck & objective.is_flat(), int(Stop.GRADIENT))
        stop.masked_fill_(is_better, 0)
        lowered = (mu * decrease).maximum(DAMPING_RANGE[0] * unit)
        mu = torch.where(is_better, lowered, torch.where(stop == 0, raised, mu))

        chosen = is_better[:-1].logical_or(stop[:-1]).logical_not_().cumprod(dim=0).sum(dim=0, keepdim=True)
        is_running = state["stop"] == 0
        is_accepted = is_better.gather(0, chosen)[0] & is_running
        weights = weights.gather(0, chosen[..., None].expand(1, *objective.start.shape))[0]
        return {
            "weights": torch.where(is_accepted[:, None], weights, objective.start),
            "sse": torch.where(is_accepted, sse.gather(0, chosen)[0], state["sse"]),
            "value": value.gather(0, chosen)[0],
            "mu": torch.where(is_running, mu.gather(0, chosen)[0], state["mu"]),
            "stop": torch.where(is_running, stop.gather(0, chosen)[0], state["stop"]),
            "epoch": state["epoch"] + is_accepted,
        }
