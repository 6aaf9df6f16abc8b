"""From `train`'s y and loss to what is minimised: a criterion, the targets as it takes them, and the outputs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from iigatorch.core.errors import InputError, suggestion
from iigatorch.networks.criteria import CRITERIA, Criterion, CrossEntropy
from iigatorch.networks.own_loss import OwnLoss
from iigatorch.networks.rows import Rows
from iigatorch.training.arrays import Arrays, Shape

_MOST_CLASSES = 1000


@dataclass(frozen=True)
class Task:
    training: Rows
    validation: Rows | None
    criterion: Criterion
    output_shape: Shape
    """Of one row's prediction."""
    classes: tuple[Any, ...] | None = None

    @property
    def outputs(self) -> int:
        return torch.Size(self.output_shape).numel()

    @classmethod
    def of(
        cls, arrays: Arrays, loss: Any, labels: tuple[Any, ...] | None, module_shape: Shape | None, has_folds: bool
    ) -> "Task":
        """`module_shape` is that of a module's outputs for one row. An MLP gets as many as the loss needs."""
        if callable(loss):
            return replace(cls._with_own_loss(arrays, loss, module_shape, has_folds), classes=labels)
        name = loss or ("cross_entropy" if labels else "mse")
        if not isinstance(name, str) or name not in CRITERIA:
            raise InputError(f"loss must be a function, or a name, and not {loss!r}. {suggestion(str(loss), CRITERIA)}")
        if name == "cross_entropy":
            return cls._of_classes(arrays, labels, module_shape)
        if labels:
            raise InputError(f"y holds labels, such as {labels[0]!r}, so loss cannot be {name}. Leave it out.")
        task = cls(arrays.training, arrays.validation, CRITERIA[name], arrays.target_shape)
        if module_shape is not None and torch.Size(module_shape).numel() != task.outputs:
            raise InputError(
                f"The module gives {torch.Size(module_shape).numel()} outputs for a row, and y has {task.outputs}. "
                'If y holds classes, pass loss="cross_entropy".'
            )
        return task

    @classmethod
    def _of_classes(cls, arrays: Arrays, labels: tuple[Any, ...] | None, module_shape: Shape | None) -> "Task":
        parts = [arrays.training, arrays.validation]
        targets = _all_targets(arrays)
        is_numbered = targets.shape[1] == 1
        if is_numbered and not _are_class_numbers(targets):
            raise InputError("For cross_entropy, y must hold labels, or the classes' numbers counted from 0.")
        if not is_numbered and not bool(((targets.sum(dim=1) - 1).abs() < 1e-4).all() & (targets >= 0).all()):
            raise InputError("For cross_entropy, y with several columns must hold probabilities that add up to 1.")
        needed = len(labels or ()) or (int(targets.max()) + 1 if is_numbered else targets.shape[1])
        count = needed if module_shape is None else torch.Size(module_shape).numel()
        if needed < 2 and count < 2:
            raise InputError("y holds only one class, so there is nothing to learn.")
        if count < needed or (count > needed and (labels or not is_numbered)):
            raise InputError(f"y has {needed} classes, so the module must give a score for each. It gives {count}.")
        if count > _MOST_CLASSES and module_shape is None:
            raise InputError(f"y goes up to {count - 1}, which is too many classes. Number them from 0.")
        if is_numbered:
            numbers = torch.arange(count, device=targets.device)
            parts = [rows and replace(rows, targets=(rows.targets == numbers).double()) for rows in parts]
        training, validation = parts
        assert training is not None
        return cls(training, validation, CrossEntropy(), (count,), labels or tuple(range(count)))

    @classmethod
    def _with_own_loss(cls, arrays: Arrays, loss: Any, module_shape: Shape | None, has_folds: bool) -> "Task":
        targets = _all_targets(arrays)
        if module_shape is None:
            shapes = [arrays.target_shape, (targets.shape[1],)]
            if not arrays.target_shape and _are_class_numbers(targets) and 1 <= targets.max() < _MOST_CLASSES:
                # A loss of classes takes a score for each, which a loss of amounts refuses.
                shapes.insert(0, (int(targets.max()) + 1,))
        else:
            # In y's own shape where that is possible, since [rows, 1] − [rows] would broadcast.
            is_alike = torch.Size(module_shape).numel() == targets.shape[1]
            shapes = [arrays.target_shape] * is_alike + [module_shape]
        weights = [rows.weight for rows in (arrays.training, arrays.validation) if rows]
        is_weighted = has_folds or any(bool((weight != 1).any()) for weight in weights)
        criterion = OwnLoss.fitting(loss, shapes, arrays.target_shape, arrays.training, is_weighted)
        return cls(arrays.training, arrays.validation, criterion, criterion.output_shape)


def numbered(y: Any) -> tuple[Any, tuple[Any, ...] | None]:
    """If y holds labels: each one's number, or NaN where it is missing, and the labels in order. Otherwise y itself."""
    if isinstance(y, Tensor) or (isinstance(y, np.ndarray) and y.dtype.kind in "biuf"):
        return y, None
    cells = np.asarray(y, dtype=object)
    texts = [cell for cell in cells.flat if isinstance(cell, str)]
    # A few words among numbers are mistakes.
    if 2 * sum(not _is_number(text) for text in texts) <= cells.size:
        return y, None
    labels = tuple(sorted(map(str, set(texts))))
    numbers = {label: number for number, label in enumerate(labels)}
    return np.reshape([numbers.get(cell, np.nan) for cell in cells.flat], cells.shape), labels


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _all_targets(arrays: Arrays) -> Tensor:
    """Those of the rows that some run uses."""
    parts = [rows for rows in (arrays.training, arrays.validation) if rows]
    in_use = [rows.weight > 0 if len(rows.targets) > 1 else rows.weight.any(dim=0, keepdim=True) for rows in parts]
    return torch.cat(
        [rows.targets[used.expand(rows.targets.shape[:2])] for rows, used in zip(parts, in_use, strict=True)]
    )


def _are_class_numbers(targets: Tensor) -> bool:
    return bool(((targets % 1 == 0) & (targets >= 0)).all())
