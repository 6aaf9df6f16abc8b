"""A least-squares problem given as parameters and a function that returns residuals."""

from collections.abc import Callable, Sequence
from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.blocks import spans
from iigatorch.core.errors import InputError, warn
from iigatorch.core.memory import require_memory
from iigatorch.finetune.problem import LeastSquares
from iigatorch.finetune.systems import RunIndex, System, Weights, system_from

# A guess at the numbers that a backward pass holds for each residual, for sizing batches of passes.
_ACTIVATIONS_PER_RESIDUAL = 8
# A GPU's sums vary in their last digits. A larger share of change in the residuals is not rounding.
_REPEATABLE = 1e-3


class ClosureProblem(LeastSquares):
    """One run. Evaluating it at some weights leaves them in the parameters."""

    def __init__(
        self, parameters: Sequence[Tensor], closure: Callable[[], Tensor], units: Weights | None = None
    ) -> None:
        """The weights are the parameters divided by `units`."""
        if not parameters:
            raise InputError("No parameter requires a gradient, so there is nothing to train.")
        if any(parameter.is_complex() for parameter in parameters):
            raise InputError("Complex parameters are not supported. Keep the real and imaginary parts as real ones.")
        self._parameters, self._closure = parameters, closure
        self._units: Tensor | float = 1.0 if units is None else units
        self._count = 0

    @property
    def count(self) -> Float[Tensor, " 1"]:
        return torch.full((1,), self._count, dtype=torch.float64, device=self._parameters[0].device)

    def weights(self) -> Weights:
        return torch.cat([parameter.detach().flatten().double() for parameter in self._parameters])[None] / self._units

    @torch.no_grad()
    def assign(self, weights: Weights) -> None:
        pieces = (weights * self._units)[0].split([parameter.numel() for parameter in self._parameters])
        for parameter, piece in zip(self._parameters, pieces, strict=True):
            parameter.copy_(piece.view(parameter.shape))

    def groups(self) -> list[int]:
        return [index for index, parameter in enumerate(self._parameters) for _ in range(parameter.numel())]

    def of_runs(self, runs: RunIndex) -> Self:
        return self

    def totals(self, weights: Float[Tensor, "1 tries weights"]) -> Float[Tensor, "1 tries"]:
        by_try = [self._residuals(own).detach().double().square().sum() for own in weights.unbind(dim=1)]
        return torch.stack(by_try)[None]

    def warn_unless_repeatable(self) -> None:
        first, second = (self._residuals(self.weights()).detach().double().clone() for _ in range(2))
        if first.shape != second.shape or (first - second).norm() > _REPEATABLE * first.norm():
            warn(
                "The closure gave other residuals for the same parameters, so steps cannot be compared. "
                "Switch dropout off with model.eval(), and choose the rows outside the closure."
            )

    @torch.enable_grad()
    def linearise(self, weights: Weights) -> System:
        residuals, size = self._residuals(weights), weights.shape[1]
        if not residuals.requires_grad:
            raise InputError("The residuals do not depend on the parameters. Compute them inside the closure.")
        require_memory(8 * (3 * len(residuals) * size + 4 * min(len(residuals), size) ** 2), weights.device)
        jacobian = self._by_parameter(residuals) if len(residuals) > size else None
        if jacobian is None:
            jacobian = _derivatives(residuals, self._parameters, len(residuals)).T
        if not jacobian.isfinite().all():
            raise InputError(
                "The derivatives of the residuals hold NaN or infinity, as those of sqrt, log or a power do at 0. "
                "Start from other parameters, or keep such an argument away from 0."
            )
        return system_from((jacobian.double().T * self._units).T[None], residuals.detach().double()[None])

    def _by_parameter(self, residuals: Tensor) -> Float[Tensor, "weights residuals"] | None:
        """One pass for each parameter instead of each residual: Jᵀv is linear in v, so its derivative by v is Jᵀ.

        None where some operation has no second derivative.
        """
        probe = torch.zeros_like(residuals, requires_grad=True)
        try:
            pulled = torch.autograd.grad(residuals, self._parameters, probe, create_graph=True, materialize_grads=True)
            jacobian = _derivatives(torch.cat([part.flatten() for part in pulled]), [probe], len(residuals))
            # Some operations drop out of a second derivative without a word, so the result is checked.
            direction = torch.linspace(1, 2, len(residuals), dtype=residuals.dtype, device=residuals.device)
            expected = torch.autograd.grad(
                residuals, self._parameters, direction, retain_graph=True, materialize_grads=True
            )
        except RuntimeError:
            return None
        miss = jacobian @ direction - torch.cat([part.flatten() for part in expected])
        return jacobian if (miss.abs() <= 1e-3 * jacobian.abs() @ direction + 1e-30).all() else None

    @torch.enable_grad()
    def _residuals(self, weights: Weights) -> Float[Tensor, " residuals"]:
        self.assign(weights)
        residuals = self._closure()
        if not isinstance(residuals, Tensor) or not residuals.dim():
            raise InputError("The closure must return the residuals, such as model(X) - y, and not a single loss.")
        if residuals.is_complex():
            raise InputError("The residuals are complex. Return torch.view_as_real(residuals).")
        if not self._count and _look_broadcast(residuals.detach()):
            warn(
                f"The residuals have the shape {list(residuals.shape)}, and look like a column minus a row, such as "
                "[n, 1] − [n]. Give the outputs and the targets the same shape."
            )
        self._count = residuals.numel()
        return residuals.flatten()


def _look_broadcast(residuals: Tensor) -> bool:
    """Whether they are a square matrix with rᵢⱼ = aᵢ − bⱼ."""
    square = residuals.squeeze()
    if square.dim() != 2 or square.shape[0] != square.shape[1] or not square.any():
        return False
    return bool((square - square[:, :1] - square[:1] + square[0, 0]).abs().max() <= 1e-4 * square.abs().max())


def _derivatives(outputs: Tensor, inputs: Sequence[Tensor], residuals: int) -> Float[Tensor, "outputs inputs"]:
    places, blocks = torch.arange(len(outputs), device=outputs.device), []
    for span in spans(len(outputs), residuals * _ACTIVATIONS_PER_RESIDUAL, device=outputs.device):
        basis = (places[span, None] == places).to(outputs.dtype)
        parts = torch.autograd.grad(outputs, inputs, basis, retain_graph=True, is_grads_batched=True, allow_unused=True)
        filled = [
            basis.new_zeros(len(basis), of.numel()) if part is None else part.reshape(len(basis), -1)
            for part, of in zip(parts, inputs, strict=True)
        ]
        blocks.append(torch.cat(filled, dim=1))
    return torch.cat(blocks)
