"""The papers' recipe on arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from iigatorch.core.devices import Device, choose_device, limited_threads
from iigatorch.core.errors import InputError
from iigatorch.core.monitor import Monitor
from iigatorch.core.randomness import RandomSource
from iigatorch.core.settings import checked, named
from iigatorch.finetune import FINE_TUNERS
from iigatorch.finetune.base import FineTuner
from iigatorch.finetune.problem import NetworkProblem
from iigatorch.finetune.pruning import Pruning
from iigatorch.networks.base import Network
from iigatorch.networks.loss import Kernel
from iigatorch.networks.mlp import Activation
from iigatorch.networks.module import ModuleNetwork
from iigatorch.search.base import Algorithm
from iigatorch.search.minimize import resized
from iigatorch.training.arrays import as_rows, warn_if_unscaled
from iigatorch.training.fit import Fit
from iigatorch.training.models import MLPSettings
from iigatorch.training.recipe import Bounds, Recipe, Restarts


@limited_threads()
def train(
    X: Any,
    y: Any,
    hidden: int | Sequence[int] | str = MLPSettings.hidden,
    optimizer: str | Algorithm = "iiga",
    finetune: str | FineTuner = "bayesian",
    *,
    runs: int = 20,
    seed: int = 0,
    population: int | None = None,
    generations: int | None = None,
    evaluations: int | None = None,
    activation: Activation = MLPSettings.activation,
    steepness: float = MLPSettings.steepness,
    module: nn.Module | None = None,
    mask: Any = None,
    validation: Any = None,
    pruning: Pruning | None = None,
    restarts: Restarts | None = None,
    bounds: Bounds = None,
    kernel: Kernel = "auto",
    device: Device = "auto",
) -> Fit:
    """Searches for starting weights and fine-tunes them, in `runs` independent runs at once.

    Args:
        X: Scaled inputs, [rows, inputs], or [runs, rows, inputs] for runs with their own rows.
        y: Scaled targets with the same leading axes, and optionally an axis of outputs.
        hidden: Hidden units, a list of layer widths, or "auto".
        population, generations, evaluations: Override those of the optimizer.
        module: Train the parameters of this module in place of an MLP. The module itself is not changed.
        mask: The training rows, [rows] or [runs, rows], as booleans or weights.
        validation: Rows of the same form that are held out, for early stopping, restarts and "auto".
        bounds: The search keeps every weight within ± this number, or within (lower, upper).
    """
    runs, is_auto = checked("runs", runs, int, at_least=1), device == "auto"
    where = choose_device(X.device if is_auto and isinstance(X, Tensor) and X.is_cuda else device)
    recipe = Recipe(
        resized(optimizer, population=population, generations=generations, evaluations=evaluations),
        named("finetune", finetune, FINE_TUNERS, FineTuner),  # type: ignore[type-abstract]
        checked("pruning", pruning, Pruning | None),
        checked("restarts", restarts, Restarts | None),
        checked("kernel", kernel, Kernel),
        checked("bounds", bounds, Bounds),
        chooses_devices=is_auto,
    )
    rows, held_out, flat_output = as_rows(X, y, mask, validation, runs, where)
    random, monitor = RandomSource(seed, where), Monitor()
    network: Network
    if module is None:
        warn_if_unscaled(rows)
        model = MLPSettings(hidden=hidden, activation=activation, steepness=steepness)  # type: ignore[arg-type]
        network, _ = model.network(recipe, rows, held_out, random, monitor)
    elif isinstance(module, nn.Module):
        network = ModuleNetwork(module, rows.inputs.shape[2], rows.targets.shape[2])
    else:
        raise InputError(f"module must be a torch.nn.Module, not a {type(module).__name__}.")
    return replace(recipe.fit(NetworkProblem(network, rows), runs, random, monitor, held_out), flat_output=flat_output)
