"""What is wanted of a model's inputs, as the losses and constraints of a search."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from iigatorch.core.errors import InputError, quoted
from iigatorch.core.settings import checked
from iigatorch.features.affine import Matrix
from iigatorch.tables.columns import as_names, find_column
from iigatorch.tabular.optimum.constraints import Constraint, Values, parsed
from iigatorch.tabular.optimum.space import Genes, Space
from iigatorch.tabular.row_model import RowModel

# Of the sizes in an equality, for rows that were measured and rounded.
_ROW_TOLERANCE = 0.01


@dataclass(frozen=True)
class Goal:
    model: RowModel
    space: Space
    signs: dict[str, int]
    """For each objective, a target or an input: 1 to minimise it, and −1 to maximise it."""
    constraints: tuple[Constraint, ...]

    @classmethod
    def of(
        cls, model: RowModel, maximize: Any, minimize: Any, constraints: Any, integers: Any, ranges: Any, fixed: Any
    ) -> "Goal":
        encoding = model.encoding
        if not encoding.drivers:
            raise InputError("No input varied in training, so this model has none to choose.")
        known = [*model.targets, *encoding.names]
        given = (("ranges", ranges), ("fixed", fixed))
        ranges, fixed = (checked(name, value, Mapping[Any, Any] | None) or {} for name, value in given)
        space = Space.of(encoding, model.observed, ranges, fixed, as_names(integers))
        wanted = [
            (str(find_column(name, known, "The model")), sign)
            for names, sign in ((maximize, -1), (minimize, 1))
            for name in as_names(names)
        ]
        signs = dict(wanted)
        if not signs.keys() & model.targets:
            raise InputError(f"Name a target to maximize or to minimize. The model predicts {quoted(model.targets)}.")
        if len(signs) < len(wanted):
            raise InputError("maximize and minimize name the same column twice.")
        texts = checked("constraints", [constraints] if isinstance(constraints, str) else constraints, tuple[str, ...])
        found = tuple(own for text in texts for own in parsed(text, known))
        if text := sorted(set(encoding.text_names) & {*signs, *(name for own in found for name in own.names)}):
            raise InputError(f"{quoted(text)} is text, so it has no size. Choose its levels with fixed or ranges.")
        return cls(model, space, signs, found)

    def losses(self, genes: Genes, caution: float) -> Float[np.ndarray, "points objectives"]:
        """Each target counts as so many of its deviations worse than predicted."""
        values = self.space.values(genes)
        mean, deviation = self.model.moments(self.space.matrix(values))
        values |= {
            name: mean[:, place] + self.signs.get(name, 0) * caution * deviation[:, place]
            for place, name in enumerate(self.model.targets)
        }
        return np.column_stack([sign * values[name] for name, sign in self.signs.items()]).astype(float)

    @property
    def search_settings(self) -> dict[str, Any]:
        def function(own: list[Constraint]) -> Callable[[Tensor], Tensor] | None:
            return batched(lambda genes: self._excesses(own, genes)) if own else None

        return self.space.search_settings | {
            "constraints": function([own for own in self.constraints if not own.is_equality]),
            "equalities": function([own for own in self.constraints if own.is_equality]),
            "device": "cpu",
        }

    def allows(self, inputs: Matrix, targets: Matrix) -> Bool[np.ndarray, " rows"]:
        """Which observed rows could have been the answer."""
        values = self.space.decoded(inputs) | dict(zip(self.model.targets, targets.T, strict=True))
        is_allowed = self.space.allows(inputs)
        for own in self.constraints:
            excess, size = _excess(own, values), sum(np.abs(values[name]) for name in own.names)
            is_allowed &= np.abs(excess) <= _ROW_TOLERANCE * size if own.is_equality else excess <= 0
        return is_allowed

    def _excesses(self, constraints: Sequence[Constraint], genes: Genes) -> Float[np.ndarray, "points constraints"]:
        values = self.space.values(genes)
        if any(own.names & set(self.model.targets) for own in constraints):
            values |= dict(zip(self.model.targets, self.model.responses(self.space.matrix(values)).mean.T, strict=True))
        return np.column_stack([_excess(own, values) for own in constraints])


def batched(function: Callable[[Genes], np.ndarray]) -> Callable[[Tensor], Tensor]:
    """From one that takes rows in NumPy, a function of [runs, population, dim]."""
    return lambda genes: torch.from_numpy(function(genes.flatten(0, 1).double().numpy())).unflatten(0, genes.shape[:2])


def _excess(constraint: Constraint, values: Values) -> Float[np.ndarray, " points"]:
    """NaN where it is undefined, as the root of a negative number is. A search takes that for a violation."""
    with np.errstate(all="ignore"):
        excess = constraint.excess({name: values[name].astype(float) for name in constraint.names})
    return np.broadcast_to(excess, len(next(iter(values.values())))).copy()
