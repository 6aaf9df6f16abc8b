"""What one plain call of a user's module shows about it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Int
from torch import Tensor
from torch.overrides import TorchFunctionMode

from iigatorch.networks.mlp import MLP, Activation

_ACTIVATIONS: dict[str, Activation] = {"tanh": "tanh", "sigmoid": "sigmoid", "softplus": "softplus", "relu": "relu"}
_USUAL_SOFTPLUS = (1, 20)
_RESHAPES = ("squeeze", "flatten", "view", "reshape")


class Call(NamedTuple):
    function: Any
    arguments: Sequence[Any]
    options: dict[str, Any]
    result: Any

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "")

    @property
    def numbers(self) -> int:
        """In its result, or behind that, as the differences are behind a distance."""
        first = self.result[0] if isinstance(self.result, tuple) and self.result else self.result
        inner = self.arguments[0].shape[-1] if self.function is torch.cdist and self.arguments else 1
        return first.numel() * inner if isinstance(first, Tensor) else 0


class Survey(TorchFunctionMode):
    """Inside `with`, it keeps each call of a torch function."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result = function(*arguments, **options or {})
        self.calls.append(Call(function, arguments, options or {}, result))
        return result

    def as_mlp(
        self, inputs: Tensor, outputs: Tensor, parameters: Sequence[Tensor]
    ) -> tuple[MLP, Int[Tensor, " weights"]] | None:
        """If the calls were just those of an MLP: that, and where each of its weights stands among the parameters'."""
        chain, signal = [], inputs
        for call in (call for call in self.calls if call.numbers or call.name.startswith("__set")):
            if not call.arguments or call.arguments[0] is not signal:
                return None
            chain.append(call)
            signal = call.result
        while chain and chain[-1].name in _RESHAPES:
            chain.pop()
        layers, activations = chain[::2], chain[1::2]
        kinds = {_activation(call) for call in activations}
        is_layered = len(layers) == len(activations) + 1 and all(call.name == "linear" for call in layers)
        if signal is not outputs or inputs.dim() != 2 or not is_layered or len(kinds) != 1 or not (kind := kinds.pop()):
            return None
        if any(len(call.arguments) != 3 for call in layers):
            return None
        matrices, biases = ([call.arguments[place] for call in layers] for place in (1, 2))
        if sorted(map(id, matrices + biases)) != sorted(map(id, parameters)):
            return None
        sizes = [own.numel() for own in parameters]
        places = dict(zip(map(id, parameters), torch.arange(sum(sizes), device="cpu").split(sizes), strict=True))
        *hidden, count = map(len, matrices)
        return MLP(inputs.shape[1], tuple(hidden), count, kind), torch.cat(
            [places[id(own)] for own in matrices + biases]
        )


def _activation(call: Call) -> Activation | None:
    if call.name not in _ACTIVATIONS:
        return None
    has_usual_settings = tuple(call.arguments[1:]) in ((), _USUAL_SOFTPLUS) and call.options.keys() <= {"inplace"}
    return _ACTIVATIONS[call.name] if has_usual_settings else None
