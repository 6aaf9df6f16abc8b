"""Levenberg-Marquardt. Its defaults do not depend on the units of the residuals."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.core.monitor import Tensors
from iigatorch.core.settings import setting
from iigatorch.finetune.base import FineTuner, Stop, halt
from iigatorch.finetune.problem import Problem
from iigatorch.finetune.systems import ALL_RUNS, Diagonal, RunIndex, System, Weights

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


class _Trial(NamedTuple):
    """A step that some of the runs might take."""

    step: Float[Tensor, "chosen weights"]
    weights: Float[Tensor, "chosen weights"]
    sse: Float[Tensor, " chosen"]
    is_better: Bool[Tensor, " chosen"]


class _Objective:
    """Σe² + Σ decay·w², linearised at the weights with which an epoch starts. μ is in units of β."""

    def __init__(self, problem: Problem, system: System, state: Tensors, decay: Diagonal, beta: ByRun) -> None:
        self.problem, self.system, self.start, self.decay, self.beta = problem, system, state["weights"], decay, beta
        self.pull = decay * self.start
        self.value = state["sse"] + (self.pull * self.start).sum(dim=1)
        self.gradient = system.gradient + self.pull
        self.lowest_mu, self.highest_mu = (share * system.largest * beta for share in DAMPING_RANGE)

    def trial(self, runs: RunIndex, mu: Float[Tensor, " chosen"]) -> _Trial:
        decay = self.decay[runs]
        step = self.system.of_runs(runs).step(decay + (mu / self.beta[runs])[:, None], self.pull[runs])
        weights = self.start[runs] + step
        sse = self.problem.of_runs(runs).squared_error(weights)
        # A step that is not finite makes this NaN, even with no decay, and so is rejected.
        return _Trial(step, weights, sse, sse + (decay * weights.square()).sum(dim=1) < self.value[runs])

    def promises_nothing(self, runs: RunIndex, step: Float[Tensor, "chosen weights"]) -> Bool[Tensor, " chosen"]:
        return (self.gradient[runs] * step).sum(dim=1).abs() <= ROUNDING * self.value[runs]

    def is_zero(self) -> Bool[Tensor, " runs"]:
        return self.value <= ROUNDING**2 * (self.system.diagonal * self.start.square()).sum(dim=1)

    def is_flat(self) -> Bool[Tensor, " runs"]:
        limit = FLAT_COSINE**2 * (self.system.diagonal + self.decay) * self.value[:, None]
        return (self.gradient.square() <= limit).all(dim=1)


@dataclass(frozen=True, kw_only=True)
class LM(FineTuner):
    """Solves (JᵀJ + μI)·Δ = −Jᵀe, and raises μ until the step lowers the error."""

    min_gradient: float | None = setting(  # type: ignore[assignment]
        None,
        "Stop when the gradient of the mean squared error is shorter. null goes on to the limit of rounding.",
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

    def start(self, problem: Problem, weights: Weights) -> Tensors:
        """Without a setting, μ is NaN until the first Jacobian."""
        return super().start(problem, weights) | {"mu": weights.new_full((len(weights),), self.mu or torch.nan)}

    def step(self, problem: Problem, state: Tensors) -> Tensors:
        weights, system = state["weights"], problem.linearise(state["weights"])
        if self.mu is None:
            state = state | {"mu": torch.where(state["mu"].isnan(), FIRST_DAMPING * system.largest, state["mu"])}
        tries = TRIES_ON_CPU if weights.device.type == "cpu" else TRIES_PER_JACOBIAN
        return self._descend(
            problem, system, state, weights.new_zeros(len(weights), 1), torch.ones_like(state["mu"]), tries
        )

    def curves(self, state: Tensors) -> Tensors:
        return {"mu": state["mu"]}

    def _descend(
        self, problem: Problem, system: System, state: Tensors, decay: Diagonal, beta: ByRun, tries: int
    ) -> Tensors:
        """One epoch on β·(Σe² + Σ decay·w²), for each run that can find a better point."""
        objective = _Objective(problem, system, state, decay, beta)
        state = state | {name: state[name].clone() for name in ("weights", "sse", "mu")}
        if self.min_gradient is None:
            halt(state, objective.is_zero(), Stop.GRADIENT)
        else:
            halt(state, 2 * objective.gradient.norm(dim=1) < self.min_gradient * problem.count, Stop.GRADIENT)
        running = state["stop"] == 0
        # Looking costs nothing on a CPU, so there only the runs that failed try again.
        pending, is_cpu = running.clone(), running.device.type == "cpu"
        runs: RunIndex = ALL_RUNS
        for _ in range(tries):
            trial = objective.trial(runs, state["mu"][runs])
            accepted = pending[runs] & trial.is_better
            self._accept(state, objective, runs, trial, accepted)
            pending[runs] = rejected = pending[runs] & ~accepted
            if is_cpu and not rejected.any():
                break
            is_stuck = rejected & objective.promises_nothing(runs, trial.step)
            if not is_cpu or is_stuck.any():
                self._give_up(state, runs, is_stuck, objective.is_flat())
            self._raise_damping(state, objective, pending)
            pending &= state["stop"] == 0
            if is_cpu and not pending.all() and not len(runs := pending.nonzero()[:, 0]):
                break
        state["epoch"] = state["epoch"] + (running & ~pending & (state["stop"] == 0))
        return state

    @property
    def damping_factors(self) -> tuple[float, float]:
        decrease, increase = _GENTLE if self.mu is None else _TRAINLM
        return self.mu_decrease or decrease, self.mu_increase or increase

    def _accept(
        self, state: Tensors, objective: _Objective, runs: RunIndex, trial: _Trial, accepted: Bool[Tensor, " chosen"]
    ) -> None:
        mu = state["mu"][runs]
        lowered = (mu * self.damping_factors[0]).maximum(objective.lowest_mu[runs])
        state["weights"][runs] = torch.where(accepted[:, None], trial.weights, state["weights"][runs])
        state["sse"][runs] = torch.where(accepted, trial.sse, state["sse"][runs])
        state["mu"][runs] = torch.where(accepted, lowered, mu)

    def _raise_damping(self, state: Tensors, objective: _Objective, rejected: Bool[Tensor, " runs"]) -> None:
        state["mu"] = torch.where(rejected & (state["stop"] == 0), state["mu"] * self.damping_factors[1], state["mu"])
        halt(state, rejected & ~(state["mu"] <= (self.mu_max or objective.highest_mu)), Stop.DAMPING)

    def _give_up(
        self, state: Tensors, runs: RunIndex, is_stuck: Bool[Tensor, " chosen"], is_flat: Bool[Tensor, " runs"]
    ) -> None:
        """For those of the chosen runs whose step promises no measurable gain."""
        stops = torch.zeros_like(is_flat)
        stops[runs] = is_stuck
        if self.min_gradient is None:
            halt(state, stops & is_flat, Stop.GRADIENT)
        if self.mu_max is None:
            halt(state, stops, Stop.DAMPING)
