"""Levenberg-Marquardt and Bayesian regularisation as optimisers for any nn.Module.

They are the batched fine-tuners with a single run; only the source of the Jacobian differs.
"""

from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from iigatorch.core.errors import InputError
from iigatorch.core.monitor import Tensors
from iigatorch.core.settings import build
from iigatorch.finetune import LM, Bayesian
from iigatorch.finetune.base import Stop
from iigatorch.finetune.closure import ClosureProblem

__all__ = ["BayesianRegularization", "LevenbergMarquardt"]

# The caller's loop counts the epochs and decides when to stop.
_LOOP_SETTINGS = ("epochs", "goal", "max_failures")
_FOREIGN_SETTINGS = ("lr", "weight_decay", "momentum", "betas")
_MOST_TRIES = 50


class LevenbergMarquardt(torch.optim.Optimizer):
    """Minimises a sum of squared residuals. All trainable parameters are solved for together, in float64.

        optimizer = LevenbergMarquardt(model.parameters())
        for epoch in range(100):
            loss = optimizer.step(lambda: model(X) - y)

    Args:
        params: Parameters, or a module. Those that require no gradient stay as they are.
        settings: `mu`, `mu_decrease`, `mu_increase`, `mu_max` and `min_gradient`, as for `iigatorch.finetune.LM`.
    """

    _tuner: ClassVar[type[LM]] = LM

    def __init__(self, params: Iterable[Any] | nn.Module, **settings: Any) -> None:
        if looping := [name for name in _LOOP_SETTINGS if name in settings]:
            raise InputError(f"{looping[0]} belongs to your own loop: each call of step is one epoch.")
        tuner = build(self._tuner, settings)
        defaults = {
            field.name: getattr(tuner, field.name) for field in fields(tuner) if field.name not in _LOOP_SETTINGS
        }
        super().__init__(params.parameters() if isinstance(params, nn.Module) else params, defaults)

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor] | None = None) -> Tensor:  # type: ignore[override]
        """One epoch: tries steps until one is accepted. Returns the mean squared residual after it.

        `closure` returns the residuals, in any shape, and does not call backward. It must give the same
        residuals for the same parameters, so switch dropout off.
        """
        if closure is None:
            raise InputError("step needs a closure that returns the residuals, such as lambda: model(X) - y.")
        parameters = [
            parameter for group in self.param_groups for parameter in group["params"] if parameter.requires_grad
        ]
        tuner, units = self._current_tuner(), self._solver_state.get("units")
        units = (
            units.to(parameters[0].device)
            if units is not None and units.numel() == sum(map(torch.numel, parameters))
            else None
        )
        problem = ClosureProblem(parameters, closure, units)
        if not self._solver_state:
            problem.warn_unless_repeatable()
        state = _epoch(tuner, problem, self._resumed(tuner, problem))
        if state["stop"] and units is None and type(tuner) is LM and tuner.mu is None and tuner.min_gradient is None:
            # Equal damping can stall where parameters differ by many orders, so Marquardt's scaling goes on from here.
            diagonal = problem.linearise(problem.weights()).diagonal
            units = torch.where(diagonal > 0, diagonal.rsqrt(), 1.0)
            problem = ClosureProblem(parameters, closure, units)
            state = _epoch(tuner, problem, tuner.start(problem, problem.weights()))
        kept = {name: value for name, value in state.items() if name != "weights"}
        kept |= {"given_mu": torch.tensor(tuner.mu or 0.0, dtype=torch.float64, device="cpu")} | (
            {} if units is None else {"units": units}
        )
        # Under a key of its own, torch leaves the state in float64 when it is loaded.
        self.state["solver"] = kept  # type: ignore[index]
        return (state["sse"] / problem.count)[0].to(parameters[0].dtype)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        _refuse_foreign_settings(param_group)
        super().add_param_group(param_group)

    @property
    def mu(self) -> float:
        """The current damping. Unless it was set, it is NaN before the first step."""
        return self._value("mu", self.param_groups[0]["mu"] or torch.nan)

    @property
    def stop_reason(self) -> str | None:
        """Why further steps are pointless ("gradient", "damping" or "converged"), or None."""
        return Stop(code).name.lower() if (code := int(self._value("stop", 0))) else None

    def _value(self, name: str, default: float) -> float:
        return float(self._solver_state.get(name, default))

    @property
    def _solver_state(self) -> Tensors:
        return self.state.get("solver", {})  # type: ignore[call-overload]

    def _current_tuner(self) -> LM:
        for group in self.param_groups:
            _refuse_foreign_settings(group)
        names = [field.name for field in fields(self._tuner) if field.name not in _LOOP_SETTINGS]
        first, *others = ({name: group[name] for name in names} for group in self.param_groups)
        if any(other != first for other in others):
            raise InputError(
                "All parameters are solved for together, so every parameter group needs the same settings."
            )
        return build(self._tuner, first)

    def _resumed(self, tuner: LM, problem: ClosureProblem) -> Tensors:
        """The error is measured anew, since the data or the parameters may have changed since the last step."""
        fresh = tuner.start(problem, problem.weights())
        if not fresh["sse"].isfinite():
            raise InputError("The residuals hold NaN or infinity. Check the data and the starting parameters.")
        kept = {
            name: value.to(fresh[name].device)
            for name, value in self._solver_state.items()
            if name in fresh and name not in ("sse", "stop", "group") and value.shape == fresh[name].shape
        }
        state = fresh | kept
        is_mu_new = self._value("given_mu", tuner.mu or 0.0) != (tuner.mu or 0.0)
        # After a stop, new data would be met with a damping that allows no step.
        starts_again = is_mu_new or self.stop_reason == "damping" or (self.stop_reason and tuner.mu is None)
        return state | {"mu": fresh["mu"]} if starts_again else state


def _epoch(tuner: LM, problem: ClosureProblem, state: Tensors) -> Tensors:
    """Leaves the last accepted weights in the parameters, whatever happens."""
    epoch = state["epoch"]
    try:
        for _ in range(_MOST_TRIES):
            state = tuner.step(problem, state)
            if state["epoch"] > epoch or state["stop"]:
                break
    finally:
        problem.assign(state["weights"])
    return state


def _refuse_foreign_settings(group: dict[str, Any]) -> None:
    if found := [name for name in _FOREIGN_SETTINGS if name in group]:
        raise InputError(
            f"{found[0]} is not a setting of this optimiser, and would have no effect. The damping mu sets the length "
            "of a step, and BayesianRegularization finds its own weight penalty."
        )


class BayesianRegularization(LevenbergMarquardt):
    """LM with a weight penalty that the evidence sets, so that a network that is too large does not overfit.

    Give it all training rows in each step. Besides LM's settings it takes `grouped` (one penalty for each
    parameter tensor), `pooling`, `warmup`, `initial_decay` and `tolerance`, as for `iigatorch.finetune.Bayesian`.
    """

    _tuner: ClassVar[type[LM]] = Bayesian

    @property
    def gamma(self) -> float:
        """The effective number of parameters."""
        return self._value("gamma", torch.nan)

    @property
    def noise(self) -> float:
        """The estimated standard deviation of the noise."""
        return (2 * self._value("beta", torch.nan)) ** -0.5
