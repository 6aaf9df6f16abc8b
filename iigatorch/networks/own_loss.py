"""A user's own loss, in the manner of torch.nn's: a function of the predicted and the actual values of many rows."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.func import vmap

from iigatorch.core.errors import InputError
from iigatorch.networks.criteria import Criterion, Outputs, Targets
from iigatorch.networks.rows import Rows

Shape = tuple[int, ...]
_TRIAL_ROWS = 64


@dataclass(frozen=True)
class OwnLoss(Criterion):
    name = "your own"
    meaning = "loss"
    function: Callable[[Tensor, Tensor], Tensor]
    output_shape: Shape
    target_shape: Shape
    """Of one row, as the function takes it."""
    output_type: torch.dtype
    target_type: torch.dtype
    is_by_row: bool = False
    """Rows of unequal weight are given to it one at a time. Otherwise it gets a whole batch, so it may be anything."""

    @classmethod
    def fitting(
        cls, function: Callable[[Tensor, Tensor], Tensor], output_shapes: Sequence[Shape], target_shape: Shape,
        rows: Rows, is_weighted: bool,
    ) -> "OwnLoss":  # fmt: skip
        """With the first of these shapes, and the first types, that the function takes."""
        if isinstance(function, nn.Module):
            function = copy.deepcopy(function).to(rows.targets.device)
        targets = rows.targets[0, :_TRIAL_ROWS]
        whole_types = [] if bool((rows.targets % 1).any()) else [torch.long]
        errors = []
        for shape, precision in product(output_shapes, (torch.float32, torch.float64)):
            # As many rows as outputs would let a wrong shape broadcast.
            sample = torch.cat([targets, targets[:1]]) if len(targets) in shape else targets
            for target_type in (precision, *whole_types):
                loss = cls(function, shape, target_shape, precision, target_type)
                try:
                    loss._value(_trial_outputs(sample, shape), sample)
                except (RuntimeError, ValueError, IndexError, TypeError) as error:
                    errors.append(error)
                else:
                    return loss._checked(sample, is_weighted)
        raise InputError(
            f"The loss must take predictions of shape {_batch(output_shapes[-1])} and actual values of shape "
            f"{_batch(target_shape)}. Trying that gave: {str(errors[-1]).splitlines()[0]}"
        ) from errors[-1]

    @property
    def adds_over_rows(self) -> bool:
        return self.is_by_row

    def count(self, rows: Rows) -> Float[Tensor, " #runs"]:
        return rows.total_weight

    def terms(self, outputs: Outputs, targets: Targets) -> Tensor:
        return self._batched(vmap(self._value), outputs[..., None, :], targets[:, 0, :, None])[..., None]

    def total(self, outputs: Outputs, rows: Rows) -> Float[Tensor, "runs population"]:
        if self.is_by_row:
            return super().total(outputs, rows)
        return self._batched(self._value, outputs, rows.targets) * rows.total_weight[:, None]

    def _batched(self, value: Callable[[Tensor, Tensor], Tensor], outputs: Tensor, targets: Tensor) -> Tensor:
        """Some of torch's losses go wrong under vmap unless both of their arguments are batched alike."""
        targets = targets[:, None].expand(*outputs.shape[:2], *targets.shape[1:])
        return vmap(value)(outputs.flatten(0, 1), targets.flatten(0, 1)).unflatten(0, outputs.shape[:2])

    def _value(self, outputs: Float[Tensor, "rows outputs"], targets: Float[Tensor, "rows targets"]) -> Tensor:
        predicted = outputs.reshape(len(outputs), *self.output_shape).to(self.output_type)
        actual = targets.reshape(len(targets), *self.target_shape).to(self.target_type)
        return self.function(predicted, actual).mean().to(outputs.dtype)

    def _checked(self, targets: Float[Tensor, "rows targets"], is_weighted: bool) -> "OwnLoss":
        outputs = _trial_outputs(targets, self.output_shape).expand(2, 2, -1, -1)
        rows = Rows(targets[None], targets[None], torch.ones_like(targets[None, :, 0]))
        try:
            whole = self.total(outputs, rows)
        except RuntimeError as error:
            raise InputError(
                "The loss cannot be batched with torch.vmap. It must not branch on values or call .item(); "
                f"torch.where can take the place of an if. Trying it gave: {str(error).splitlines()[0]}"
            ) from error
        loss = replace(self, is_by_row=is_weighted)
        if is_weighted and not torch.allclose(loss.total(outputs, rows), whole, rtol=1e-4, equal_nan=True):
            raise InputError(
                "This loss is not a mean over single rows, so all runs need the same rows, and those the same weight. "
                "Give mask and validation as booleans of shape [rows], and choose the hidden size yourself."
            )
        return loss


def _trial_outputs(targets: Tensor, shape: Shape) -> Float[Tensor, "rows outputs"]:
    """Unlike numbers between 0 and 1, which a loss of probabilities takes too."""
    count = len(targets) * torch.Size(shape).numel()
    steps = torch.arange(count, dtype=targets.dtype, device=targets.device)
    return (0.5 + 0.4 * steps.sin()).view(len(targets), -1)


def _batch(shape: Shape) -> str:
    return f"[{', '.join(['rows', *map(str, shape)])}]"
