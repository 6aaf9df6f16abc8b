"""Users' arrays as checked tensors."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.errors import InputError, warn
from iigatorch.networks.rows import Rows

# A column's largest magnitude. Beyond these, units start saturated or a weight penalty hides the column.
_SCALED_RANGE = (0.02, 20.0)


def as_tensor(name: str, values: Any, device: torch.device) -> Tensor:
    try:
        tensor = values.detach() if isinstance(values, Tensor) else torch.from_numpy(np.array(values, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}.") from None
    return tensor.to(device, torch.float64)


def as_inputs(X: Any, device: torch.device) -> Float[Tensor, "#runs rows inputs"]:
    inputs = as_tensor("X", X, device)
    if not 1 <= inputs.dim() <= 3 or 0 in inputs.shape:
        raise InputError(f"X must have shape [rows, inputs] or [runs, rows, inputs], not {list(inputs.shape)}.")
    return inputs[(None, ..., None) if inputs.dim() == 1 else (None,) if inputs.dim() == 2 else ...]


def as_rows(
    X: Any, y: Any, mask: Any, validation: Any, runs: int, device: torch.device
) -> tuple[Rows, Rows | None, bool]:
    """Training rows, validation rows, and whether `y` came without an axis of outputs."""
    inputs, targets = as_inputs(X, device), as_tensor("y", y, device)
    count, per_run = inputs.shape[1], np.ndim(X) == 3
    given = list(targets.shape)
    targets = targets if per_run else targets[None]
    flat_output = targets.dim() == 2
    targets = targets[..., None] if flat_output else targets
    if targets.dim() != 3 or targets.shape[:2] != inputs.shape[:2] or not targets.shape[2]:
        raise InputError(f"y must have one entry for each row of X, but X has shape {list(np.shape(X))} and y {given}.")
    if len(inputs) not in (1, runs):
        raise InputError(f"X has rows for {len(inputs)} runs, and runs={runs}.")

    weight = inputs.new_ones(1, count) if mask is None else _row_weights("mask", mask, runs, inputs)
    held_out = None if validation is None else _row_weights("validation", validation, runs, inputs)
    if held_out is not None:
        weight = weight * (held_out == 0)
    if not bool((weight.sum(dim=1) > 0).all()):
        raise InputError("Every run needs at least one training row; check mask and validation.")
    used = (weight if held_out is None else weight + held_out) > 0
    inputs, targets = _finite("X", inputs, used), _finite("y", targets, used)
    return (
        Rows(inputs, targets, weight),
        None if held_out is None else Rows(inputs, targets, held_out),
        flat_output,
    )


def warn_if_unscaled(rows: Rows) -> None:
    lowest, highest = _SCALED_RANGE
    for name, values in (("X", rows.inputs), ("y", rows.targets)):
        for column, size in enumerate(values.abs().amax(dim=(0, 1)).tolist()):
            if size and not lowest <= size <= highest:
                warn(
                    f"Column {column} of {name} reaches {size:.3g}, and train does not scale it, so the fit may be "
                    "poor. Scale each column to about [-1, 1], or use Regressor, which does so itself."
                )
                break


def _row_weights(name: str, values: Any, runs: int, inputs: Tensor) -> Float[Tensor, "#runs rows"]:
    weight, count = torch.atleast_2d(as_tensor(name, values, inputs.device)), inputs.shape[1]
    if weight.shape not in ((1, count), (runs, count)):
        raise InputError(f"{name} must have shape [{count}] or [{runs}, {count}], not {list(np.shape(values))}.")
    if not bool((weight.isfinite() & (weight >= 0)).all() & (weight.sum(dim=1) > 0).all()):
        raise InputError(f"{name} must hold booleans or weights of at least 0, and keep a row for every run.")
    return weight


def _finite(name: str, values: Tensor, used: Tensor) -> Tensor:
    """Rows that no run uses may hold anything."""
    used = (used.any(dim=0, keepdim=True) if len(values) == 1 else used)[..., None]
    bad = (~values.isfinite() & used).nonzero()
    if len(bad):
        raise InputError(f"{name} has a missing or infinite value at row {int(bad[0, 1])}, column {int(bad[0, 2])}.")
    return torch.where(used, values, 0.0)
