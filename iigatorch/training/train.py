"""The papers' recipe on arrays."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from iigatorch.core.devices import Device, choose_device, limited_threads
from iigatorch.core.monitor import Monitor
from iigatorch.core.randomness import RandomSource
from iigatorch.core.settings import checked, named
from iigatorch.finetune import FINE_TUNERS
from iigatorch.finetune.base import FineTuner
from iigatorch.finetune.problem import objective_for
from iigatorch.finetune.pruning import Pruning
from iigatorch.networks.base import Network
from iigatorch.networks.criteria import LossName
from iigatorch.networks.loss import Kernel
from iigatorch.networks.mlp import Activation
from iigatorch.networks.module import ModuleNetwork
from iigatorch.search.base import Algorithm
from iigatorch.search.minimize import resized
from iigatorch.training.arrays import as_rows, holds_integers, warn_if_unscaled
from iigatorch.training.fit import Fit
from iigatorch.training.models import MLPSettings
from iigatorch.training.recipe import Bounds, Recipe, Restarts
from iigatorch.training.task import Task, numbered


@limited_threads()
@torch.inference_mode(False)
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
    target: float | None = None,
    patience: int | None = None,
    seconds: float | None = None,
    activation: Activation = MLPSettings.activation,
    steepness: float = MLPSettings.steepness,
    module: nn.Module | None = None,
    loss: LossName | Callable[[Tensor, Tensor], Tensor] | None = None,
    search_batch: int | None = None,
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
        X: Scaled inputs, [rows, inputs], or [runs, rows, inputs] for runs with their own rows. A module's rows
            may have any shape, and may hold whole numbers.
        y: Scaled targets or labels with the same leading axes, and optionally an axis of outputs.
        hidden: Hidden units, a list of layer widths, or "auto".
        population, generations, evaluations, target, patience, seconds: Override those of the optimizer.
        module: Train the parameters of this module in place of an MLP. The module itself is not changed.
        loss: A name, or a function of the predicted and the actual values. None is mse, or cross_entropy for labels.
        search_batch: The search scores each generation on so many random rows, in place of all.
        mask: The training rows, [rows] or [runs, rows], as booleans or weights.
        validation: Rows of the same form that are held out, for early stopping, restarts and "auto".
        bounds: The search keeps every weight within ± this number, or within (lower, upper).
    """
    runs, is_auto = checked("runs", runs, int, at_least=1), device == "auto"
    # A loss may hold tensors of its own, so it stays where X is.
    home = X.device if isinstance(X, Tensor) else torch.device("cpu")
    where = choose_device(home if is_auto and (home.type == "cuda" or callable(loss)) else device)
    recipe = Recipe(
        resized(
            optimizer,
            population=population,
            generations=generations,
            evaluations=evaluations,
            target=target,
            patience=patience,
            seconds=seconds,
        ),
        named("finetune", finetune, FINE_TUNERS, FineTuner),  # type: ignore[type-abstract]
        checked("pruning", pruning, Pruning | None),
        checked("restarts", restarts, Restarts | None),
        checked("kernel", kernel, Kernel),
        checked("bounds", bounds, Bounds),
        checked("search_batch", search_batch, int | None, at_least=1),
        chooses_devices=is_auto and not callable(loss),
    )
    y, labels = numbered(y)
    arrays = as_rows(X, y, mask, validation, runs, where, for_module=module is not None)
    random, monitor = RandomSource(seed, where), Monitor()
    network: Network
    if module is None:
        model = MLPSettings(hidden=hidden, activation=activation, steepness=steepness)  # type: ignore[arg-type]
        task = Task.of(arrays, loss, labels, None, has_folds=model.hidden == "auto" and validation is None)
        warn_if_unscaled(task.training, has_amounts=task.output_shape == arrays.target_shape)
        network, _ = model.network(recipe, task, random, monitor)
    else:
        sample = arrays.training.inputs[0].unflatten(1, arrays.row_shape)
        network = ModuleNetwork(module, sample.long() if holds_integers(X) else sample)
        task = Task.of(arrays, loss, labels, network.output_shape, has_folds=False)
    fit = recipe.fit(objective_for(network, task.training, task.criterion), runs, random, monitor, task.validation)
    return replace(fit, flat_output=not task.output_shape, output_shape=task.output_shape, classes=task.classes)
