"""The settings that say which network to train."""

import inspect
import os
import pkgutil
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import nn

from iigatorch.core.errors import InputError
from iigatorch.core.monitor import Monitor
from iigatorch.core.randomness import RandomSource
from iigatorch.core.settings import SettingError, setting
from iigatorch.networks.architecture import ModelSettings
from iigatorch.networks.mlp import MLP, Activation
from iigatorch.training.recipe import Recipe
from iigatorch.training.task import Task
from iigatorch.training.width import published_widths, score_widths


@dataclass(frozen=True, kw_only=True)
class MLPSettings(ModelSettings):
    hidden: int | tuple[int, ...] | Literal["auto"] = setting(
        10, "Hidden units; a list such as [16,8] for several layers; or auto.", at_least=1
    )
    activation: Activation = setting("tanh", "The hidden units' function.")
    steepness: float = setting(1.0, "The factor on a hidden unit's sum.", above=0)
    linear: bool = setting(False, "Add a direct linear connection from inputs to outputs.")
    candidates: tuple[int, ...] | None = setting(
        None, "The sizes that auto tries. null is √(inputs + outputs) + 1…10.", at_least=1
    )
    folds: int = setting(5, "Folds for auto; with validation rows, seeds for each size.", at_least=2)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("hidden", "candidates"):
            if getattr(self, name) == ():
                raise SettingError(f"{name} must not be an empty list.")

    def network(
        self, recipe: Recipe, task: Task, random: RandomSource, monitor: Monitor
    ) -> tuple[MLP, dict[int, float]]:
        """The network, and under `auto` the held-out error of each size that was tried."""
        inputs, outputs = task.training.inputs.shape[2], task.outputs
        network = MLP(inputs, (), outputs, self.activation, self.steepness, self.linear)
        if not isinstance(self.hidden, str):
            return replace(network, hidden=(self.hidden,) if isinstance(self.hidden, int) else self.hidden), {}
        widths = sorted(set(self.candidates or published_widths(inputs, outputs)))
        scores = score_widths(recipe, network, widths, task, self.folds, random, monitor)
        return replace(network, hidden=(min(scores, key=scores.__getitem__),)), scores


@dataclass(frozen=True, kw_only=True)
class GreySettings(ModelSettings):
    """The grey neural network has no settings."""


@dataclass(frozen=True, kw_only=True)
class ModuleSettings(ModelSettings):
    factory: str | None = setting(
        None,
        "Your function that returns the `nn.Module`, as package.function. If it has arguments, they are the numbers of "
        "inputs and outputs.",
    )

    def imported(self) -> Callable[..., nn.Module]:
        """The working folder is searched too."""
        if self.factory is None:
            raise InputError("Name the function that makes your module, such as model.factory=my_file.make_module.")
        sys.path.append(folder := os.getcwd())
        try:
            return pkgutil.resolve_name(self.factory)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(
                f"model.factory names {self.factory}, which cannot be imported: {error}. Its file must be in the "
                "working folder or on PYTHONPATH."
            ) from None
        finally:
            sys.path.remove(folder)


def made_by(factory: Callable[..., nn.Module], inputs: int, outputs: int, seed: int) -> nn.Module:
    """Torch's layers draw their weights from its global generator, which is seeded for this call alone."""
    if isinstance(factory, nn.Module) or not callable(factory):
        return factory
    parameters = inspect.signature(factory).parameters.values()
    needed = [own for own in parameters if own.default is own.empty and own.kind < own.VAR_POSITIONAL]
    if len(needed) > 2:
        raise InputError("The module's factory may take the numbers of inputs and outputs, and needs more than those.")
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return factory(*(inputs, outputs)[: len(needed)])
