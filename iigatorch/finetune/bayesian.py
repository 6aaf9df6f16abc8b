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
from iigatorch.finetune.base import Stop
from iigatorch.finetune.lm import LM, TRIES_PER_JACOBIAN, ByRun, Penalised
from iigatorch.finetune.objective import Objective
from iigatorch.finetune.problem import LeastSquares
from iigatorch.finetune.systems import System, Weights

# α/β stays in this range: the systems remain solvable, and a shrunken group can come back. These limits, and the
# first damping and penalty, are in the Jacobian's own units.
DECAY_RANGE = (1e-10, 1e8)
MIN_NOISE_VARIANCE = 1e-14
NOISE_FREEDOM, LEAST_FREEDOM = 2.0, 1e-3
TINY = 1e-30
_FIRST_DAMPING, FIRST_DECAY = 0.005, 0.01
# Gauss-Newton steps on cross-entropy converge slowly, and their last digits change no prediction.
_LOOSER_FOR_CLASSES = 100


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
    tolerance: float = setting(
        1e-5,
        "Stop when the objective and γ both change by a smaller share. For cross-entropy it counts 100-fold.",
        at_least=0,
    )

    def start(self, problem: Objective, weights: Weights) -> Tensors:
        assert isinstance(problem, LeastSquares)
        state = super().start(problem, weights)
        return state | {
            "mu": torch.full_like(state["sse"], self.mu or _FIRST_DAMPING),
            "decay": torch.full_like(weights, self.initial_decay or torch.nan),
            "beta": torch.full_like(state["sse"], 1.0 if self.mu else torch.nan),
            "gamma": torch.full_like(state["sse"], torch.nan),
            "steps": torch.zeros_like(state["epoch"]),
            "group": torch.tensor(problem.groups(), device=weights.device).repeat(len(weights), 1),
        }

    def step(self, problem: LeastSquares, state: Tensors) -> Tensors:
        system = problem.linearise(state["weights"])
        # The largest mean squared derivative. It is about 1 for a network on scaled rows.
        unit = system.largest / problem.count
        state = state | {
            "decay": torch.where(state["decay"].isnan(), FIRST_DECAY * unit[:, None], state["decay"]),
            "beta": torch.where(state["beta"].isnan(), unit.reciprocal(), state["beta"]),
        }
        unit = unit if self.initial_decay is None else torch.ones_like(unit)
        updated = state | self._estimate(problem, system, state, unit) | {"steps": state["steps"] + 1}
        objective = Penalised.at(problem, system, updated, updated["decay"], updated["beta"])
        moved, value = self._descend(objective, updated, TRIES_PER_JACOBIAN)
        # Until α and β have settled, a flat objective is no reason to stop.
        tolerance = self.tolerance * (1 if problem.noise_variance is None else _LOOSER_FOR_CLASSES)
        settled = (moved["gamma"] - state["gamma"]).abs_() <= tolerance * moved["gamma"].clamp(min=1)
        settled &= state["steps"] > self.warmup
        waiting = (moved["stop"] == int(Stop.GRADIENT)) & ~settled
        is_flat = (moved["epoch"] > state["epoch"]) & (objective.value <= (1 + tolerance) * value)
        # A step that waits counts as an epoch all the same, so that the limit on epochs ends every run.
        stop = moved["stop"].masked_fill(waiting, 0).masked_fill_(is_flat & settled, int(Stop.CONVERGED))
        return moved | {"stop": stop, "epoch": moved["epoch"] + waiting}

    def curves(self, state: Tensors) -> Tensors:
        alpha = state["decay"].log().mean(dim=1).exp() * state["beta"]
        return super().curves(state) | {"gamma": state["gamma"], "alpha": alpha, "beta": state["beta"]}

    def _estimate(self, problem: LeastSquares, system: System, state: Tensors, unit: ByRun) -> Tensors:
        """α = γ/(2·E_W) and β = (n − γ)/(2·E_D), as the variances 1/(2α) of a weight and 1/(2β) of the noise.

        At a bad start E_D is large, and these would shrink every weight to zero: hence the warm-up.
        """
        determined = system.determined(state["decay"]).clamp(0, 1)
        gamma = determined.sum(dim=1)
        prior_variance, is_factored = self._prior_variance(state, determined, gamma), gamma >= 0
        if problem.noise_variance is None:
            noise_variance = _noise_variance(problem.count, state, determined, gamma, prior_variance)
            noise_variance = noise_variance.maximum(MIN_NOISE_VARIANCE * unit)
        else:
            noise_variance = torch.full_like(gamma, problem.noise_variance)
        # A system too ill-conditioned to factor needs a larger penalty.
        decay = torch.where(is_factored[:, None], noise_variance[:, None] / prior_variance, state["decay"] * 10)
        decay = decay.clamp(*(limit * unit[:, None] for limit in DECAY_RANGE))
        is_early = state["steps"] < self.warmup
        return {
            "decay": torch.where((is_early & is_factored)[:, None], state["decay"], decay),
            "beta": torch.where(is_factored & ~is_early, 0.5 / noise_variance, state["beta"]),
            "gamma": torch.where(is_factored, gamma, state["gamma"]),
        }

    def _prior_variance(self, state: Tensors, determined: Weights, gamma: ByRun) -> Weights:
        """Σw²/γ over all weights, or over each group with `pooling` weights of that common variance added."""
        squares = state["weights"].square()
        common = ((squares.sum(dim=1) + TINY) / gamma.clamp(min=TINY))[:, None].expand_as(squares)
        if not self.grouped:
            return common
        group_squares = _group_sums(squares, state["group"]) + self.pooling * common + TINY
        return group_squares / (_group_sums(determined, state["group"]) + self.pooling).clamp(min=TINY)


def _noise_variance(
    count: Float[Tensor, " #runs"], state: Tensors, determined: Weights, gamma: ByRun, prior_variance: Weights
) -> ByRun:
    """Σe²/(n − γ). With more weights than rows γ can reach n, and the noise zero. Near there n − γ is proportional to
    the penalty, so that may only fall until the noise is left with NOISE_FREEDOM degrees of freedom."""
    implied, half = (torch.xlogy(determined, state["decay"] * prior_variance).sum(dim=1) / gamma).exp(), count / 2
    squares = torch.where(gamma > half, state["sse"].maximum(implied * half.clamp(max=NOISE_FREEDOM)), state["sse"])
    return squares / (count - gamma).clamp(min=LEAST_FREEDOM)


def _group_sums(values: Weights, group: Int[Tensor, "runs weights"]) -> Weights:
    """For each weight, the sum over its group."""
    if values.device.type != "cpu":
        # On a GPU, scatter_add_ sums in no fixed order. All runs have the same groups.
        return values @ (group[0, :, None] == group[0]).to(values.dtype)
    return torch.zeros_like(values).scatter_add_(1, group, values).gather(1, group)


ON_SCALED_ROWS: dict[str, Any] = {"mu": _FIRST_DAMPING, "mu_max": 1e10, "min_gradient": 1e-7}
"""Absolute settings, which serve where the rows are known to be standardised."""
