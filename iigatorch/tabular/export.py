"""A trained model without this package: as JSON, or as a module made of torch's own parts."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from iigatorch.core.files import write_atomically
from iigatorch.core.logs import log_with_knee
from iigatorch.core.settings import checked
from iigatorch.features.affine import Matrix, Scaling
from iigatorch.features.encoding import Encoding
from iigatorch.features.skew import Logs
from iigatorch.networks.mlp import ACTIVATION_MODULES, MLP, linear_layer
from iigatorch.tabular.formula import Described, as_matlab, as_text

EXPORT_VERSION = 1


@dataclass(frozen=True)
class Member:
    """One network with all that stands before and after it."""

    network: MLP
    weights: Float[np.ndarray, " weights"]
    logs: Logs
    inputs: tuple[Matrix, np.ndarray]
    """(matrix, offset) from the columns, after their logs, to the network's inputs."""
    outputs: Scaling
    exponent: tuple[float, float] | None
    """For a member that works in logs: the target's shift, and the highest output."""
    targets: tuple[int, ...]
    mixture_weight: float
    has_fixed_units: bool = False

    def describe(self) -> dict[str, Any]:
        """Scaling, components and steepness are folded into the layers."""
        layers, (matrix, offset) = self.network.unpack(torch.tensor(self.weights, device="cpu")), self.inputs
        weights = [part.numpy().T.copy() for part in layers.matrices]
        biases = [part.numpy()[:, 0].copy() for part in layers.biases]
        linear = np.zeros((len(offset), len(self.targets))) if layers.linear is None else layers.linear.numpy().T
        biases[0] += offset @ weights[0]
        weights[0] = matrix @ weights[0]
        biases[-1] = self.outputs.undo(biases[-1] + offset @ linear)
        weights[-1] *= self.outputs.spread
        gains = [self.network.steepness] * len(self.network.hidden) + [1]
        return {
            "log": {name: values.tolist() for name, values in vars(self.logs).items()},
            "layers": [
                {"weights": (w * gain).tolist(), "bias": (b * gain).tolist()}
                for w, b, gain in zip(weights, biases, gains, strict=True)
            ],
            "activation": self.network.activation,
            "linear": (matrix @ linear * self.outputs.spread).tolist(),
            "exp": self.exponent and dict(zip(("shift", "ceiling"), self.exponent, strict=True)),
            "targets": list(self.targets),
            "share": self.mixture_weight,
        }


class Exportable(ABC):
    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The model as JSON, from which a few lines of NumPy predict. It is also written to `path`, if given."""
        text = json.dumps(self._document(), allow_nan=False)
        if path is not None:
            write_atomically({Path(path): text.encode()})
        return text

    def to_module(self) -> nn.Module:
        """A float64 module from unscaled columns, in the order of its `columns`, to what `predict` gives."""
        document = self._document()
        # Tracing leaves only torch's own classes, so the module can be saved and loaded without this package.
        # A traced module loses its attributes in a copy, so it stands inside a plain one.
        module = nn.Sequential(torch.fx.symbolic_trace(_Sum(document)))
        module.columns = self._exported()[0].column_names  # type: ignore[assignment]
        return module

    def to_formula(self, member: int | None = None) -> str:
        """One network as plain equations. `member` counts the runs or members from 0, as `to_json` lists them.

        By default each target gets its trained network with the largest share, which of equal runs is the first.
        """
        return as_text(*self._networks(member))

    def to_matlab(self, name: str = "network", member: int | None = None) -> str:
        """The same as the text of a MATLAB function, to be saved as `name`.m."""
        return as_matlab(name, *self._networks(member), self._exported()[0].fills.tolist())

    def _networks(self, member: int | None) -> tuple[list[Described], list[str], Sequence[str], Sequence[bool]]:
        encoding, targets, never_negative, members, _ = self._exported()
        if checked("member", member, int | None, at_least=0, below=len(members)) is None:
            ranked = sorted(members, key=lambda own: (not own.has_fixed_units, own.mixture_weight), reverse=True)
            members = sorted({own.targets: own for own in reversed(ranked)}.values(), key=lambda own: own.targets)
        chosen = members if member is None else [members[member]]
        return [own.describe() for own in chosen], encoding.column_names, targets, never_negative

    @abstractmethod
    def _exported(self) -> tuple[Encoding, Sequence[str], Sequence[bool], list[Member], dict[str, np.ndarray] | None]:
        """The encoding, the targets, which of them are never negative, the members, and any limits on the columns."""

    def _document(self) -> dict[str, Any]:
        encoding, targets, never_negative, members, limits = self._exported()
        columns = [
            {"name": driver.name}
            | ({"fill": driver.fill} if driver.categories is None else {"categories": list(driver.categories)})
            for driver in encoding.drivers
        ]
        return {
            "format": "iigatorch-export",
            "format_version": EXPORT_VERSION,
            "columns": columns,
            "targets": list(targets),
            "never_negative": list(never_negative),
            "members": [member.describe() for member in members],
        } | ({"limits": {name: values.tolist() for name, values in limits.items()}} if limits else {})


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


class _Sum(nn.Module):
    def __init__(self, document: dict[str, Any]) -> None:
        super().__init__()
        self.members = nn.ModuleList(_Term(member, document["never_negative"]) for member in document["members"])
        self.has_one_target = len(document["targets"]) == 1
        self.limits = _Limits(document["limits"]) if "limits" in document else nn.Identity()

    def forward(self, columns: Tensor) -> Tensor:
        """[rows, columns] to [rows] or [rows, targets]. Tracing would store a shape annotation in the module."""
        limited = self.limits(columns)
        total: Any = sum(member(limited) for member in self.members)
        return total[..., 0] if self.has_one_target else total


class _Limits(nn.Module):
    def __init__(self, limits: dict[str, list[float]]) -> None:
        super().__init__()
        for name, values in limits.items():
            self.register_buffer(name, _tensor(values))

    def forward(self: Any, columns: Tensor) -> Tensor:
        x = columns.type_as(self.fill)
        return torch.where((x < self.wild_low) | (x > self.wild_high), self.fill, x.clamp(self.low, self.high))


class _Term(nn.Module):
    applies: Tensor
    shift: Tensor
    knee: Tensor
    floor: Tensor
    mixture_weights: Tensor

    def __init__(self, member: dict[str, Any], never_negative: list[bool]) -> None:
        super().__init__()
        parts: list[nn.Module] = []
        for layer in member["layers"]:
            parts += [
                linear_layer(_tensor(layer["weights"]).T, _tensor(layer["bias"])),
                ACTIVATION_MODULES[member["activation"]](),
            ]
        self.layers, self.exp = nn.Sequential(*parts[:-1]), member["exp"]
        self.linear = nn.Parameter(_tensor(member["linear"]))
        self.has_logs = any(member["log"]["applies"])
        self.register_buffer("applies", torch.tensor(member["log"]["applies"], dtype=torch.bool, device="cpu"))
        self.register_buffer("shift", _tensor(member["log"]["shift"]))
        self.register_buffer("knee", _tensor(member["log"]["knee"]))
        self.register_buffer(
            "floor", _tensor([0 if never_negative[target] else -np.inf for target in member["targets"]])
        )
        self.register_buffer(
            "mixture_weights", _tensor(np.eye(len(never_negative))[member["targets"]] * member["share"])
        )

    def forward(self, columns: Float[Tensor, "rows columns"]) -> Tensor:
        x = columns.type_as(self.linear)
        if self.has_logs:
            x = torch.where(self.applies, log_with_knee(x + self.shift, self.knee), x)
        y = self.layers(x) + x @ self.linear
        if self.exp:
            y = y.clamp(max=self.exp["ceiling"]).exp() - self.exp["shift"]
        return y.maximum(self.floor) @ self.mixture_weights
