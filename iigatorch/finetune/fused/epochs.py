"""Whole epochs of LM and Bayesian regularisation, for one run at a time.

`LM`, `Bayesian` and `Tuning` are the definitions. Each function here names the part of them that it follows.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from iigatorch.finetune import bayesian, lm
from iigatorch.finetune.base import Stop
from iigatorch.finetune.kernels.algebra import dot
from iigatorch.finetune.kernels.systems import choose_active, linearise, solve
from iigatorch.networks import atomics
from iigatorch.networks.compiling import cached, compiled, inner
from iigatorch.networks.pointers import as_pointers
from iigatorch.networks.simd import larger, smaller

ByRun = Float[np.ndarray, " runs"]
Counts = Int[np.ndarray, " runs"]
Weights = Float[np.ndarray, "runs weights"]
Curve = Float[np.ndarray, "runs epochs+1"]
_GOAL, _EPOCHS, _DAMPING, _GRADIENT, _VALIDATION, _CONVERGED = map(
    int, (Stop.GOAL, Stop.EPOCHS, Stop.DAMPING, Stop.GRADIENT, Stop.VALIDATION, Stop.CONVERGED)
)


class Rule(NamedTuple):
    """A fine-tuner's settings. One that is None is −1."""

    epochs: int
    goal: float
    min_gradient: float
    max_failures: int
    mu_decrease: float
    mu_increase: float
    mu_max: float
    tries: int
    is_validated: bool
    is_bayesian: bool = False
    warmup: int = 0
    has_own_units: bool = False
    grouped: bool = False
    pooling: float = 0.0
    tolerance: float = 0.0


class Runs(NamedTuple):
    """The state, which the kernel changes in place, and then what it only reads."""

    weights: Weights
    decay: Weights
    kept_weights: Weights
    sse: ByRun
    mu: ByRun
    beta: ByRun
    gamma: ByRun
    validation_loss: ByRun
    kept_sse: ByRun
    kept_validation_loss: ByRun
    epoch: Counts
    stop: Counts
    steps: Counts
    failures: Counts
    group: Int[np.ndarray, "runs weights"]
    trainable: Weights
    residuals: ByRun
    validation_residuals: ByRun


class Curves(NamedTuple):
    loss: Curve
    validation_loss: Curve
    mu: Curve
    gamma: Curve
    alpha: Curve
    beta: Curve


@cached
@compiled()
def advance_runs(
    wiring: Any, columns: Any, held_out: Any, rule: Any, runs: Any, curves: Any, steps: int, counter: Any,
    room: Any, held_out_room: Any,
) -> None:  # fmt: skip
    """`Tuning.advance`. Each thread takes the next run that has not stopped, and gives it up to so many steps."""
    total, size = len(runs.stop), wiring.size
    wiring, columns, held_out = as_pointers(wiring), as_pointers(columns), as_pointers(held_out)
    runs, curves = as_pointers(runs), as_pointers(curves)
    room, held_out_room = as_pointers(room), as_pointers(held_out_room)
    while True:
        run = atomics.add(counter, 0, 1)
        if run >= total:
            return
        weights, count = runs.weights + run * size, choose_active(runs.trainable + run * size, size, room)
        for _ in range(steps):
            if runs.stop[run]:
                break
            epoch, gamma = runs.epoch[run], runs.gamma[run]
            linearise(wiring, columns, run, weights, count, room)
            largest = 0.0
            for weight in range(size):
                largest = larger(largest, room.curvature[weight])
            largest = largest if largest > 0 else 1.0
            if rule.is_bayesian:
                _estimate(rule, runs, run, size, count, largest / runs.residuals[run], room)
            elif runs.mu[run] != runs.mu[run]:
                runs.mu[run] = lm.FIRST_DAMPING * largest
            before, after = _descend(wiring, columns, rule, runs, run, count, largest, room)
            if rule.is_bayesian:
                _check_convergence(rule, runs, run, gamma, before <= (1 + rule.tolerance) * after, epoch)
            if rule.is_validated:
                sse = linearise(wiring, held_out, run, weights, 0, held_out_room)
                _validate(rule, runs, run, size, sse / runs.validation_residuals[run], runs.epoch[run] - epoch)
            if not runs.stop[run]:
                is_reached = runs.sse[run] <= rule.goal * runs.residuals[run]
                runs.stop[run] = _GOAL if is_reached else _EPOCHS if runs.epoch[run] >= rule.epochs else 0
            if runs.epoch[run] > epoch:
                _record(rule, runs, run, size, curves)


@inner()
def _estimate(rule: Any, runs: Any, run: int, size: int, count: int, unit: float, room: Any) -> None:
    """`Bayesian.step` up to the descent, with `_estimate`, `_prior_variance` and `_noise_variance`."""
    weights, decay, group = runs.weights + run * size, runs.decay + run * size, runs.group + run * size
    determined, squares, shares, rows = room.result, room.first, room.second, runs.residuals[run]
    for i in range(size):
        room.diagonal[i] = decay[i] = decay[i] if decay[i] == decay[i] else bayesian.FIRST_DECAY * unit
        squares[i] = shares[i] = 0.0
    runs.beta[run] = runs.beta[run] if runs.beta[run] == runs.beta[run] else 1 / unit
    unit = unit if rule.has_own_units else 1.0
    solve(size, count, False, room)
    gamma = 0.0
    for i in range(size):
        determined[i] = smaller(larger(determined[i], 0.0), 1.0)
        gamma += determined[i]
        squares[group[i]] += weights[i] * weights[i]
        shares[group[i]] += determined[i]

    common = (dot(weights, weights, size) + bayesian.TINY) / larger(gamma, bayesian.TINY)
    prior_variance, implied, is_overfull = room.third, 0.0, gamma > rows / 2
    for i in range(size):
        own = squares[group[i]] + rule.pooling * common + bayesian.TINY
        prior_variance[i] = own / larger(shares[group[i]] + rule.pooling, bayesian.TINY) if rule.grouped else common
        if is_overfull:
            implied += math.log(decay[i] * prior_variance[i]) * determined[i]
    lowest = math.exp(implied / gamma) * smaller(rows / 2, bayesian.NOISE_FREEDOM) if is_overfull else 0.0
    noise_variance = larger(runs.sse[run], lowest) / larger(rows - gamma, bayesian.LEAST_FREEDOM)
    noise_variance = larger(noise_variance, bayesian.MIN_NOISE_VARIANCE * unit)

    is_finite = gamma == gamma
    if runs.steps[run] >= rule.warmup or not is_finite:
        for i in range(size):
            wanted = noise_variance / prior_variance[i] if is_finite else decay[i] * 10
            decay[i] = smaller(larger(wanted, bayesian.DECAY_RANGE[0] * unit), bayesian.DECAY_RANGE[1] * unit)
        runs.beta[run] = 0.5 / noise_variance if is_finite else runs.beta[run]
    runs.gamma[run] = gamma if is_finite else runs.gamma[run]
    runs.steps[run] += 1


@inner()
def _descend(
    wiring: Any, columns: Any, rule: Any, runs: Any, run: int, count: int, largest: float, room: Any
) -> tuple[float, float]:
    """`LM._descend`. It gives the objective before and after."""
    size, beta = wiring.size, runs.beta[run]
    weights, decay, gradient, trial = runs.weights + run * size, runs.decay + run * size, room.first, room.second
    value, magnitude = runs.sse[run], 0.0
    for i in range(size):
        room.pull[i] = decay[i] * weights[i]
        gradient[i] = room.gradient[i] + room.pull[i]
        value += room.pull[i] * weights[i]
        magnitude += room.curvature[i] * weights[i] * weights[i]
    if rule.min_gradient < 0:
        is_done = not rule.is_bayesian and value <= lm.ROUNDING * lm.ROUNDING * magnitude
    else:
        is_done = 2 * math.sqrt(dot(gradient, gradient, size)) < rule.min_gradient * runs.residuals[run]
    stop = _GRADIENT if is_done else 0
    for _ in range(rule.tries):
        if stop:
            break
        for i in range(size):
            room.diagonal[i] = decay[i] + runs.mu[run] / beta
        solve(size, count, True, room)
        penalty = 0.0
        for i in range(size):
            trial[i] = weights[i] + room.result[i]
            penalty += decay[i] * trial[i] * trial[i]
        sse = linearise(wiring, columns, run, trial, 0, room)
        if sse + penalty < value:
            for i in range(size):
                weights[i] = trial[i]
            runs.mu[run] = larger(runs.mu[run] * rule.mu_decrease, lm.DAMPING_RANGE[0] * largest * beta)
            runs.sse[run] = sse
            runs.epoch[run] += 1
            return value, sse + penalty
        if abs(dot(gradient, room.result, size)) <= lm.ROUNDING * value:
            is_flat, limit = rule.min_gradient < 0, lm.FLAT_COSINE * lm.FLAT_COSINE * value
            for i in range(size):
                is_flat &= gradient[i] * gradient[i] <= limit * (room.curvature[i] + decay[i])
            stop = _GRADIENT if is_flat else _DAMPING if rule.mu_max < 0 else 0
        if not stop:
            highest = lm.DAMPING_RANGE[1] * largest * beta if rule.mu_max < 0 else rule.mu_max
            if runs.mu[run] * rule.mu_increase <= highest:
                runs.mu[run] *= rule.mu_increase
            else:
                stop = _DAMPING
    runs.stop[run] = stop
    return value, value


@inner()
def _check_convergence(rule: Any, runs: Any, run: int, gamma: float, is_flat: bool, epoch: int) -> None:
    """The end of `Bayesian.step`. `gamma` and `epoch` are from before the step."""
    is_settled = abs(runs.gamma[run] - gamma) <= rule.tolerance * larger(runs.gamma[run], 1.0)
    is_settled &= runs.steps[run] - 1 > rule.warmup
    if runs.stop[run] == _GRADIENT and not is_settled:
        runs.stop[run] = 0
        runs.epoch[run] += 1
    if is_settled and is_flat and runs.epoch[run] > epoch:
        runs.stop[run] = _CONVERGED


@inner()
def _validate(rule: Any, runs: Any, run: int, size: int, loss: float, stepped: int) -> None:
    """`Tuning._validate`"""
    runs.validation_loss[run] = loss
    if rule.max_failures < 0:
        return
    runs.failures[run] += stepped
    if loss < runs.kept_validation_loss[run]:
        runs.kept_validation_loss[run], runs.kept_sse[run], runs.failures[run] = loss, runs.sse[run], 0
        for i in range(run * size, (run + 1) * size):
            runs.kept_weights[i] = runs.weights[i]
    if runs.failures[run] >= rule.max_failures and not runs.stop[run]:
        runs.stop[run] = _VALIDATION


@inner()
def _record(rule: Any, runs: Any, run: int, size: int, curves: Any) -> None:
    """`Tuning._curves`"""
    log_decay, at = 0.0, run * (rule.epochs + 1) + runs.epoch[run]
    for i in range(size if rule.is_bayesian else 0):
        log_decay += math.log(runs.decay[run * size + i])
    values = (
        runs.sse[run] / runs.residuals[run], runs.validation_loss[run], runs.mu[run], runs.gamma[run],
        math.exp(log_decay / size) * runs.beta[run], runs.beta[run],
    )  # fmt: skip
    for place in range(len(values)):
        curves[place][at] = values[place]
