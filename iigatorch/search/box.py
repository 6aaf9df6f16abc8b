"""A user's bounds, starting points and loss, checked."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.devices import Device, choose_device
from iigatorch.core.errors import InputError, listing, warn
from iigatorch.core.gpus import usable_gpu

_NOT_NUMBERS = (TypeError, ValueError, RuntimeError)
# A gene whose range holds fewer float32 numbers cannot be searched to three digits.
_FEWEST_STEPS = 1000
# How torch and NumPy refuse a tensor that is on another device.
_DEVICE_COMPLAINT = re.compile(r"same device|Tensor\.cpu\(\)|expected device|is on c|should be the same")


class Box(NamedTuple):
    lower: Float[Tensor, " dim"]
    upper: Float[Tensor, " dim"]

    @property
    def is_ordered(self) -> bool:
        return bool(((self.upper - self.lower).isfinite() & (self.lower.float() <= self.upper.float())).all())

    @property
    def half_widths(self) -> Float[Tensor, " dim"]:
        """1 for a gene that is fixed."""
        return torch.where(self.upper > self.lower, (self.upper - self.lower) / 2, 1.0)


def as_box(bounds: Any, dim: int, dtype: torch.dtype = torch.float32) -> Box:
    """From (lower, upper), or from a pair for each dimension. Where both readings make sense, the first holds."""
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    readings = [box for box in (_from_sides(bounds, dim), _from_pairs(bounds, dim)) if box is not None]
    if not readings:
        raise InputError(
            f"bounds must be (lower, upper), each a number or {dim} numbers, or a list of {dim} pairs, not {bounds!r}."
        )
    if not (readings := [box for box in readings if box.is_ordered]):
        raise InputError(f"bounds must be finite, with the lower one first, not {bounds!r}.")
    box, other = readings[0], readings[-1]
    is_python_list = isinstance(bounds, list) and isinstance(bounds[0], tuple | list)
    if is_python_list and (other.lower < other.upper).all() and not torch.equal(box.lower, other.lower):
        (a, b), (c, d) = bounds
        warn(
            f"In two dimensions, bounds={bounds!r} is read as (lower, upper): the first gene goes from {a} to {c}. "
            f"If it is a pair for each dimension, write bounds=([{a}, {c}], [{b}, {d}])."
        )
    return box if dtype == torch.float64 else _in_float32(box)


def _in_float32(box: Box) -> Box:
    """The usual precision of the candidates."""
    lower, upper = box.lower.float(), box.upper.float()
    advice = "Pass dtype=torch.float64, or search a range such as [-1, 1] and convert it in the loss."
    if len(too_wide := (~(upper - lower).isfinite()).nonzero()):
        raise InputError(f"The bounds of gene {int(too_wide[0])} are too large for float32 candidates. {advice}")
    largest, width = lower.abs().maximum(upper.abs()), box.upper - box.lower
    step = largest.nextafter(largest.new_tensor(torch.inf)) - largest
    if coarse := ((width > 0) & (width < _FEWEST_STEPS * step.double())).nonzero()[:, 0].tolist():
        warn(
            f"Candidates are float32, which has fewer than {_FEWEST_STEPS:,} values within the bounds of gene "
            f"{listing(coarse)}. {advice}"
        )
    return Box(lower, upper)


def as_start(start: Any, box: Box, runs: int) -> Float[Tensor, "runs count dim"]:
    dim = len(box.lower)
    try:
        points = _numbers(start).to(box.lower.dtype)
        points = points.reshape(-1, 1, points.shape[-1]) if points.dim() < 3 else points
        points = points.expand(runs, -1, -1)
    except (*_NOT_NUMBERS, IndexError):
        points = torch.empty(0, 0, 0, device="cpu")
    if points.shape[2] != dim or not points.numel():
        raise InputError(f"start must be numbers of shape [{dim}], [{runs}, {dim}] or [{runs}, points, {dim}].")
    if len(outside := (~((box.lower <= points) & (points <= box.upper))).nonzero()):
        gene = int(outside[0, 2])
        raise InputError(
            f"start has {points[*outside[0]]:g} for gene {gene}, "
            f"outside its bounds of {box.lower[gene]:g} and {box.upper[gene]:g}."
        )
    return points


def device_for_a_loss(request: Device) -> torch.device:
    """Nothing is known of what a user's loss costs, and it may hold tensors on the GPU. So `auto` takes any."""
    return choose_device((usable_gpu() or request) if request == "auto" else request)


def guarded(loss: Callable[[Tensor], Any]) -> Callable[[Tensor], Any]:
    """The user's loss gets a copy of the candidates, which it may change."""

    def call(candidates: Tensor) -> Any:
        try:
            losses = loss(candidates.clone())
        except (TypeError, RuntimeError) as error:
            if candidates.device.type == "cpu" or not _DEVICE_COMPLAINT.search(str(error)):
                raise
            raise InputError(
                f"The loss cannot take candidates on {candidates.device}: {str(error).splitlines()[0]} "
                'Pass device="cpu", or move the tensors that it uses.'
            ) from error
        return losses.to(candidates.device) if isinstance(losses, Tensor) else losses

    return call


def _from_sides(bounds: Any, dim: int) -> Box | None:
    try:
        return Box(*(_numbers(side).expand(dim).contiguous() for side in bounds))
    except _NOT_NUMBERS:
        return None


def _from_pairs(bounds: Any, dim: int) -> Box | None:
    try:
        pairs = _numbers(bounds)
    except _NOT_NUMBERS:
        return None
    return Box(*pairs.T.contiguous()) if pairs.shape == (dim, 2) else None


def _numbers(values: Any) -> Tensor:
    given = values.detach() if isinstance(values, Tensor) else torch.from_numpy(np.array(values, dtype=float))
    return given.to("cpu", torch.float64)
