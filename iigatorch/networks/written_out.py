"""Torch's recurrent layers and `cdist`, written out in simpler operations. Their own cannot run under `vmap`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from iigatorch.networks.recurrence import CELLS, Cell, Weights


def _weights(w_in: Tensor, w_own: Tensor, b_in: Tensor | None = None, b_own: Tensor | None = None) -> Weights:
    biases = (torch.zeros_like(w_in[:, :1]) if bias is None else bias[:, None] for bias in (b_in, b_own))
    return Weights(w_in, w_own, *biases)


def _cell(cell: Cell, x: Tensor, start: Any, *parameters: Tensor) -> Any:
    """The arguments are those of `torch.lstm_cell`."""
    state = (start.mT,) if isinstance(start, Tensor) else tuple(part.mT for part in start)
    (state,) = cell.states(_weights(*parameters), [x.mT], state)
    state = tuple(part.mT.contiguous() for part in state)
    return state if len(state) > 1 else state[0]


def _layers(
    cell: Cell, x: Tensor, start: Any, parameters: Sequence[Tensor], has_biases: bool, depth: int, dropout: float,
    is_training: bool, is_bidirectional: bool, is_batch_first: bool,
) -> tuple[Tensor, ...]:  # fmt: skip
    """The arguments are those of `torch.lstm`, in evaluation mode."""
    starts = (start,) if isinstance(start, Tensor) else start
    directions = 1 + is_bidirectional
    each = len(parameters) // (depth * directions)
    signals = [own.mT for own in x.unbind(int(is_batch_first))]
    ends = []
    for layer in range(depth):
        outputs = []
        for direction in range(directions):
            place = layer * directions + direction
            own = parameters[place * each : (place + 1) * each]
            # An odd parameter is an LSTM's projection.
            projection = own[-1] if each % 2 else None
            order = -1 if direction else 1
            first = tuple(part[place].mT for part in starts)
            states = list(cell.states(_weights(*own[: 4 if has_biases else 2]), signals[::order], first, projection))
            outputs.append([state[0] for state in states[::order]])
            ends.append(states[-1])
        signals = list(map(torch.cat, zip(*outputs, strict=True))) if is_bidirectional else outputs[0]
    # Torch's own sequence is contiguous only with the steps first.
    sequence = torch.stack(signals).mT
    sequence = sequence.transpose(0, 1) if is_batch_first else sequence.contiguous()
    return sequence, *(torch.stack([part.mT for part in parts]) for parts in zip(*ends, strict=True))


def _cdist(x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: str = "") -> Tensor:
    return torch.linalg.vector_norm(x1[..., :, None, :] - x2[..., None, :, :], p, dim=-1)


_FORMS: dict[Any, Callable[..., Any]] = {torch.cdist: _cdist} | {
    getattr(torch, name + suffix): partial(form, cell)
    for name, cell in CELLS.items()
    for suffix, form in (("", _layers), ("_cell", _cell))
}
# Under any such mode these leave their fused kernels, which cannot be batched, for their plain forms.
_ATTENTION = (functional.multi_head_attention_forward, functional.scaled_dot_product_attention)


def needs_forms(function: Any) -> bool:
    return function in _FORMS or function in _ATTENTION


class WrittenOut(TorchFunctionMode):
    """Inside `with`, those functions take these forms."""

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        return _FORMS.get(function, function)(*arguments, **options or {})
