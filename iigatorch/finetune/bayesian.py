"""Bayesian regularisation: LM on β·E_D + α·E_W, with α and β set by the evidence.

MacKay, Neural Computation 4(3), 1992; Foresee and Hagan, 1997; MATLAB's trainbr.
"""

from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.monitor import Tensors
from iigatorch.core.settings import setting
from iigatorch.finetune.base import Stop, halt
from iigatorch.finetune.lm import LM, TRIES_PER_JACOBIAN, ByRun
from iigatorch.finetune.problem import Problem
from iigatorch.finetune.systems import System, Weights

# α/β stays in this range: the systems remain solvable, and a shrunken group can come back. These limits, and the
# first damping and penalty, are in the Jacobian's own units.
DECAY_RANGE = (1e-10, 1e8)
MIN_NOISE_VARIANCE = 1e-14
NOISE_FREEDOM, LEAST_FREEDOM = 2.0, 1e-3
TINY = 1e-30
_FIRST_DAMPING, FIRST_DECAY = 0.005, 0.01


@dataclass(frozen=True, kw_only=True)
class Bayesian(LM):
    """The noise variance is 1/(2β), and γ counts the weights that the data determine."""

    mu: float | None = setting(None, "The first damping μ. null is 0.005 in the Jacobian's own units.", above=0)
    mu_decrease: float | None = setting(0.1, "Factor on μ after an accepted step.", above=0, below=1)
    mu_increase: float | None = setting(10.0, "Factor on μ after a rejected step.", above=1)
    max_failures: int | None = setting(
        None, "Early stopping is off by default, because the penalty does its work.", at_least=1
    )
    warmup: int = setting(3, "Steps taken with `initial_decay` before α and β are first estimated.", at_least=0)
    initial_decay: float | None = setting(
        None, "α/β during the warm-up. null is 0.01 in the Jacobian's own units.", above=0
    )
    grouped: bool = setting(False, "One α for each input and each layer, so that useless inputs shrink away.")
    pooling: float = setting(
        0.0,
        "With `grouped`, keep the groups' penalties near their common value. It counts as this many weights.",
        at_least=0,
    )
    tolerance: float = setting(1e-5, "Stop when the objective and γ both change by a smaller share.", at_least=0)

    def start(self, problem: Problem, weights: Weights) -> Tensors:
        state = super().start(problem, weights)
        return state | {
            "mu": torch.full_like(state["sse"], self.mu or _FIRST_DAMPING),
            "decay": torch.full_like(weights, self.initial_decay or torch.nan),
            "beta": torch.full_like(state["sse"], 1.0 if self.mu else torch.nan),
            "gamma": torch.full_like(state["sse"], torch.nan),
            "steps": torch.zeros_like(state["epoch"]),
            "group": torch.tensor(problem.groups(), device=weights.device).repeat(len(weights), 1),
        }

    def step(self, problem: Problem, state: Tensors) -> Tensors:
        system = problem.linearise(state["weights"])
        # The largest mean squared derivative. It is about 1 for a network on scaled rows.
        unit = system.largest / problem.count
        state = state | {
            "decay": torch.where(state["decay"].isnan(), FIRST_DECAY * unit[:, None], state["decay"]),
            "beta": torch.where(state["beta"].isnan(), 1 / unit, state["beta"]),
        }
        unit = unit if self.initial_decay is None else torch.ones_like(unit)
        updated = state | self._estimate(problem, system, state, unit) | {"steps": state["steps"] + 1}
        moved = self._descend(problem, system, updated, updated["decay"], updated["beta"], TRIES_PER_JACOBIAN)
        # Until α and β have settled, a flat objective is no reason to stop.
        settled = (moved["gamma"] - state["gamma"]).abs() <= self.tolerance * moved["gamma"].clamp(min=1)
        settled &= state["steps"] > self.warmup
        waiting = (moved["stop"] == int(Stop.GRADIENT)) & ~settled
        # Such a step counts as an epoch all the same, so that the limit on epochs ends every run.
        moved |= {"stop": torch.where(waiting, 0, moved["stop"]), "epoch": moved["epoch"] + waiting}
        before, after = _objective(updated), _objective(moved)
        flat = (moved["epoch"] > state["epoch"]) & (before - after <= self.tolerance * after)
        halt(moved, flat & settled, Stop.CONVERGED)
        return moved

    def curves(self, state: Tensors) -> Tensors:
        alpha = state["decay"].log().mean(dim=1).exp() * state["beta"]
        return super().curves(state) | {"gamma": state["gamma"], "alpha": alpha, "beta": state["beta"]}

    def _estimate(self, problem: Problem, system: System, state: Tensors, unit: ByRun) -> Tensors:
        """α = γ/(2·E_W) and β = (n − γ)/(2·E_D), as the variances 1/(2α) of a weight and 1/(2β) of the noise.

        At a bad start E_D is large, and these would shrink every weight to zero: hence the warm-up.
        """
        determined = system.determined(state["decay"]).clamp(0, 1)
        gamma, prior_variance = determined.sum(dim=1), self._prior_variance(state, determined)
        noise_variance = _noise_variance(problem.count, state, determined, gamma, prior_variance).maximum(
            MIN_NOISE_VARIANCE * unit
        )
        limits = [limit * unit[:, None] for limit in DECAY_RANGE]
        decay = (noise_variance[:, None] / prior_variance).clamp(*limits)
        ready = (state["steps"] >= self.warmup) & gamma.isfinite()
        # A system too ill-conditioned to factor needs a larger penalty.
        held = torch.where(gamma.isfinite()[:, None], state["decay"], (state["decay"] * 10).clamp(*limits))
        return {
            "decay": torch.where(ready[:, None], decay, held),
            "beta": torch.where(ready, 0.5 / noise_variance, state["beta"]),
            "gamma": torch.where(gamma.isfinite(), gamma, state["gamma"]),
        }

    def _prior_variance(self, state: Tensors, determined: Weights) -> Weights:
        """Σw²/γ over all weights, or over each group with `pooling` weights of that common variance added."""
        squares = state["weights"].square()
        common = ((squares.sum(dim=1) + TINY) / determined.sum(dim=1).clamp(min=TINY))[:, None].expand_as(squares)
        if not self.grouped:
            return common
        group_squares = _group_sums(squares, state["group"]) + self.pooling * common + TINY
        return group_squares / (_group_sums(determined, state["group"]) + self.pooling).clamp(min=TINY)


def _noise_variance(
    count: Float[Tensor, " #runs"], state: Tensors, determined: Weights, gamma: ByRun, prior_variance: Weights
) -> ByRun:
    """Σe²/(n − γ). With more weights than rows γ can reach n, and the noise zero. Near there n − γ is proportional to
    the penalty, so that may only fall until the noise is left with NOISE_FREEDOM degrees of freedom."""
    freedom = (count - gamma).clamp(min=LEAST_FREEDOM)
    implied = (((state["decay"] * prior_variance).log() * determined).sum(dim=1) / gamma.clamp(min=TINY)).exp()
    lowest = implied * (count / 2).clamp(max=NOISE_FREEDOM) / freedom
    return torch.where(gamma > count / 2, (state["sse"] / freedom).maximum(lowest), state["sse"] / freedom)


def _objective(state: Tensors) -> Float[Tensor, " runs"]:
    return state["sse"] + (state["decay"] * state["weights"].square()).sum(dim=1)


def _group_sums(values: Weights, group: Int[Tensor, "runs weights"]) -> Weights:
    """For each weight, the sum over its group."""
    if values.device.type != "cpu":
        # On a GPU, scatter_add_ sums in no fixed order. All runs have the same groups.
        return values @ (group[0, :, None] == group[0]).to(values.dtype)
    return torch.zeros_like(values).scatter_add_(1, group, values).gather(1, group)


ON_SCALED_ROWS: dict[str, Any] = {"mu": _FIRST_DAMPING, "mu_max": 1e10, "min_gradient": 1e-7}
"""Absolute settings, which serve where the rows are known to be standardised."""
