"""Users' arrays as checked tensors."""

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.errors import InputError, warn
from iigatorch.networks.rows import Rows

# A column's largest magnitude. Beyond these, units start saturated or a weight penalty hides the column.
_SCALED_RANGE = (0.02, 20.0)
Shape = tuple[int, ...]


class Arrays(NamedTuple):
    training: Rows
    validation: Rows | None
    row_shape: Shape
    target_shape: Shape
    """Of one row as it was given. `Rows` holds it flattened."""


def as_tensor(name: str, values: Any, device: torch.device) -> Tensor:
    try:
        tensor = values.detach() if isinstance(values, Tensor) else torch.from_numpy(np.array(values, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}.") from None
    return tensor.to(device, torch.float64)


def as_inputs(X: Any, row_shape: Shape, device: torch.device) -> Float[Tensor, "#runs rows inputs"]:
    """New rows for a trained network."""
    inputs = _with_columns(as_tensor("X", X, device))
    inputs = inputs[None] if inputs.dim() == len(row_shape) + 1 else inputs
    if inputs.shape[2:] != row_shape:
        found, trained = (" × ".join(map(str, shape)) for shape in (inputs.shape[-len(row_shape) :], row_shape))
        raise InputError(f"X has {found} columns, and the network was trained on {trained}.")
    return inputs.flatten(2)


def as_rows(X: Any, y: Any, mask: Any, validation: Any, runs: int, device: torch.device, for_module: bool) -> Arrays:
    """Only a module takes rows with several axes."""
    inputs, targets = _with_columns(as_tensor("X", X, device)), as_tensor("y", y, device)
    given = f"X has shape {list(np.shape(X))} and y {list(targets.shape)}"
    has_run_axis = inputs.dim() > 2
    if for_module:
        has_run_axis &= len(inputs) in (1, runs) and targets.shape[:2] == inputs.shape[:2]
    elif inputs.dim() > 3:
        raise InputError(f"X must have shape [rows, inputs] or [runs, rows, inputs], not {list(inputs.shape)}.")
    if not has_run_axis:
        inputs, targets = inputs[None], targets[None]
    if targets.shape[:2] != inputs.shape[:2] or not targets.numel() or (targets.dim() > 3 and not for_module):
        raise InputError(f"y must have one entry for each row of X, but {given}.")
    if len(inputs) not in (1, runs):
        raise InputError(f"X has rows for {len(inputs)} runs, and runs={runs}.")
    shapes = tuple(inputs.shape[2:]), tuple(targets.shape[2:])
    inputs, targets = (part.reshape(*part.shape[:2], -1) for part in (inputs, targets))

    weight = inputs.new_ones(1, inputs.shape[1]) if mask is None else _row_weights("mask", mask, runs, inputs)
    held_out = None if validation is None else _row_weights("validation", validation, runs, inputs)
    if held_out is not None:
        weight = weight * (held_out == 0)
    if not bool((weight.sum(dim=1) > 0).all()):
        raise InputError("Every run needs at least one training row; check mask and validation.")
    used = (weight if held_out is None else weight + held_out) > 0
    inputs, targets = _finite("X", inputs, used), _finite("y", targets, used)

    def rows_in_use(weight: Tensor) -> Rows:
        return Rows(inputs, targets, weight).chosen(weight.any(dim=0).nonzero()[:, 0])

    return Arrays(rows_in_use(weight), None if held_out is None else rows_in_use(held_out), *shapes)


def holds_integers(values: Any) -> bool:
    return not values.is_floating_point() if isinstance(values, Tensor) else np.asarray(values).dtype.kind in "biu"


def warn_if_unscaled(rows: Rows, has_amounts: bool) -> None:
    lowest, highest = _SCALED_RANGE
    for name, values in (("X", rows.inputs), ("y", rows.targets))[: 1 + has_amounts]:
        for column, size in enumerate(values.abs().amax(dim=(0, 1)).tolist()):
            if size and not lowest <= size <= highest:
                warn(
                    f"Column {column} of {name} reaches {size:.3g}, and train does not scale it, so the fit may be "
                    "poor. Scale each column to about [-1, 1], or use Regressor, which does so itself."
                )
                break


def _with_columns(inputs: Tensor) -> Tensor:
    if not inputs.dim() or not inputs.numel():
        raise InputError(f"X must have shape [rows, inputs] or [runs, rows, inputs], not {list(inputs.shape)}.")
    return inputs[:, None] if inputs.dim() == 1 else inputs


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
