"""The networks that `model` can name. A new one is a class here, and its file in conf/model."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeVar

from iigatorch.core.monitor import Tensors
from iigatorch.core.settings import setting
from iigatorch.networks.architecture import Architecture, Hidden, Inputs, Part
from iigatorch.networks.mlp import affine
from iigatorch.networks.recurrence import CELLS, Weights

A = TypeVar("A", bound=type[Architecture])
ARCHITECTURES: dict[str, type[Architecture]] = {}


def register(name: str) -> Callable[[A], A]:
    """Model files know it by this name, so the name never changes."""

    def add(architecture: A) -> A:
        ARCHITECTURES[name] = architecture
        return architecture

    return add


@register("rbf")
@dataclass(frozen=True, kw_only=True)
class RadialBasis(Architecture):
    """Gaussian units exp(−γ·‖x − c‖²), with γ = exp(sharpness) / columns."""

    def parts(self, columns: int) -> dict[str, Part]:
        return {"centres": Part(self.hidden, columns), "sharpness": Part(self.hidden, 1, 2.0)}

    def units(self, weights: Tensors, inputs: Inputs) -> Hidden:
        x = inputs[:, :, 0]
        centres = weights["centres"]
        distance = affine(-2 * centres, centres.square().sum(dim=3, keepdim=True), x) + x.square().sum(2, keepdim=True)
        return (distance * (-weights["sharpness"].exp() / x.shape[2])).exp()


@register("elm")
@dataclass(frozen=True, kw_only=True)
class ExtremeLearningMachine(Architecture):
    """Huang, Zhu and Siew, 2006: sigmoid units that are drawn or searched for, and a read-out that is solved."""

    hidden: int = setting(20, "Hidden units.", at_least=1)

    def parts(self, columns: int) -> dict[str, Part]:
        return {"matrix": Part(self.hidden, columns), "bias": Part(self.hidden, 1)}

    def units(self, weights: Tensors, inputs: Inputs) -> Hidden:
        return affine(weights["matrix"], weights["bias"], inputs[:, :, 0]).sigmoid()


@dataclass(frozen=True, kw_only=True)
class Recurrent(Architecture):
    """One layer as in torch.nn, with the same weights. Its last hidden values are read out."""

    cell: ClassVar[str]
    gates: ClassVar[int]
    ridge: float | None = setting(None, "As for `rbf`, but by default the read-out is searched for.", above=0)

    @property
    def reads_in_order(self) -> bool:
        return True

    def parts(self, columns: int) -> dict[str, Part]:
        sources = {"weight_ih": columns, "weight_hh": self.hidden, "bias_ih": 1, "bias_hh": 1}
        return {
            name: Part(self.gates * self.hidden, width, 1 / math.sqrt(self.hidden)) for name, width in sources.items()
        }

    def units(self, weights: Tensors, inputs: Inputs) -> Hidden:
        zeros = inputs.new_zeros(*weights["bias_hh"].shape[:2], self.hidden, inputs.shape[4])
        own = Weights(*(weights[name] for name in Weights._fields))
        (last,) = deque(CELLS[self.cell].states(own, inputs.unbind(dim=2), (zeros, zeros)), maxlen=1)
        return last[0]


@register("lstm")
@dataclass(frozen=True, kw_only=True)
class LSTM(Recurrent):
    cell: ClassVar[str] = "lstm"
    gates: ClassVar[int] = 4


@register("gru")
@dataclass(frozen=True, kw_only=True)
class GRU(Recurrent):
    cell: ClassVar[str] = "gru"
    gates: ClassVar[int] = 3
