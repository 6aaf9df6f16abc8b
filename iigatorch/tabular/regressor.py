"""A scikit-learn regressor: MATLAB's fitnet, made accurate on small tables."""

from collections.abc import Sequence
from dataclasses import fields
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from iigatorch.core.devices import Device, choose_device, limited_threads
from iigatorch.core.errors import InputError, listing, warn
from iigatorch.core.randomness import seed_from
from iigatorch.core.settings import build, named
from iigatorch.features.encoding import Encoding
from iigatorch.finetune import FINE_TUNERS
from iigatorch.finetune.base import FineTuner
from iigatorch.persistence.schema import Schema
from iigatorch.persistence.storable import Storable
from iigatorch.search.base import Algorithm
from iigatorch.search.minimize import SMALL_SEARCH, resized
from iigatorch.tables.frames import as_target
from iigatorch.tabular.export import Exportable, Member
from iigatorch.tabular.families import TrainingRows
from iigatorch.tabular.observed import Observed
from iigatorch.tabular.regressor_state import RegressorState, encoded_inputs
from iigatorch.tabular.schema import REGRESSOR
from iigatorch.tabular.stack_design import QUICK_BAYESIAN, RegressorSettings, StackFit
from iigatorch.training.recipe import Recipe

# In cross-validation some rows always lie just outside the range; only those this share of it beyond are named.
_RANGE_MARGIN = 0.5
_REMEDY = "If they are right, set the regressor's outliers to false."


class Regressor(RegressorMixin, BaseEstimator, Storable, Exportable):
    """An ensemble of small networks for tables of about 20 to 10,000 rows. It scales its own inputs.

    A DataFrame may hold text, which becomes categories, and its columns are matched by name. Missing inputs get
    the training median.

    Args:
        recipe: "stacked" weighs networks of four shapes, on plain and log scales, by their leave-one-out errors.
            "paper" is the plain mean of tanh networks on columns scaled to [−1, 1], with a full-size search.
        hidden: Hidden units of the wide networks. "auto" follows the table's size, and is 10 for "paper".
        optimizer, finetune: A name or a settings object. Under "stacked", names get a small budget.
        population, generations: Override those of the optimizer.
        runs: Networks of each shape and transform. By default 1 to 4 by the table's size, or 20 for "paper".
        features: "evolve" lets a population of small networks choose the columns, and "all" keeps them all.
        outliers: Whether to discount odd targets and to limit wild inputs. "paper" does neither, and keeps all columns.
        never_negative: Whether predictions stop at 0. By default they do for a target that was never negative.

    Attributes:
        inclusion_: For each column, how much of the evolved population uses it.
        outliers_: The positions of the training rows that were discounted.
    """

    file_kind: ClassVar[str] = "regressor"

    def __init__(
        self,
        *,
        recipe: str = RegressorSettings.recipe,
        hidden: int | str = RegressorSettings.hidden,
        optimizer: str | Algorithm = "iiga",
        finetune: str | FineTuner = "bayesian",
        population: int | None = None,
        generations: int | None = None,
        runs: int | None = None,
        features: str = RegressorSettings.features,
        outliers: bool = RegressorSettings.outliers,
        never_negative: bool | None = RegressorSettings.never_negative,
        random_state: int | np.random.RandomState | None = 0,
        device: Device = "auto",
    ) -> None:
        self.recipe = recipe
        self.hidden = hidden
        self.optimizer = optimizer
        self.finetune = finetune
        self.population = population
        self.generations = generations
        self.runs = runs
        self.features = features
        self.outliers = outliers
        self.never_negative = never_negative
        self.random_state = random_state
        self.device = device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "Regressor":
        """`y` is [rows] or [rows, targets]. Only the ratios of the weights matter. A fit that fails leaves no model."""
        try:
            with limited_threads():
                self._fit(X, y, sample_weight)
        except BaseException:
            for name in [name for name in vars(self) if name.endswith("_")]:
                delattr(self, name)
            raise
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        model = build(RegressorSettings, {field.name: getattr(self, field.name) for field in fields(RegressorSettings)})
        is_quick = model.recipe == "stacked"
        optimizer = resized(self.optimizer, **(SMALL_SEARCH if is_quick and isinstance(self.optimizer, str) else {}))
        optimizer = resized(optimizer, population=self.population, generations=self.generations)
        tuner = named("finetune", self.finetune, FINE_TUNERS, FineTuner)  # type: ignore[type-abstract]
        tuner = QUICK_BAYESIAN if is_quick and self.finetune == "bayesian" else tuner

        table = self._table(X, reset=True)
        if y is not None and np.asarray(y).dtype.kind in "OUS" and np.asarray(y).ndim in (1, 2):
            for name, column in pd.DataFrame(y if isinstance(y, pd.Series | pd.DataFrame) else np.asarray(y)).items():
                as_target(column.rename(name or "y"))
        _, values = check_X_y(
            np.zeros((len(table), 1)), y, multi_output=True, y_numeric=True, ensure_min_samples=2, estimator=self
        )
        targets = np.asarray(values, dtype=float).reshape(len(table), -1)
        weight = _row_weights(sample_weight, len(table))
        used = np.flatnonzero(weight > 0)
        table, targets, weight = table.iloc[used], targets[used], weight[used]
        encoding = Encoding.fit(table, list(table.columns))
        encoding.warn_of_gaps(table)
        seed, device = seed_from(self.random_state), choose_device(self.device)
        recipe = Recipe(optimizer, tuner, chooses_devices=self.device == "auto")
        inputs = encoded_inputs(encoding, table)
        found = model.fit(TrainingRows(inputs, targets, weight), recipe, seed, device)
        assert found.stack.held_out_error is not None
        _warn_of_wild_values(found, encoding, table.index, targets)
        self.fits_, self.relevance_ = found.fits, found.relevance
        # A generator cannot be stored, and has moved on by now.
        stored_seed = None if isinstance(self.random_state, np.random.RandomState) else self.random_state
        parameters = SimpleNamespace(**self.get_params() | {"random_state": stored_seed, "device": str(self.device)})
        names = _target_names(y, targets.shape[1])
        self.state_ = RegressorState(
            parameters,
            tuple(table.columns),
            _has_names(X),
            encoding,
            names,
            values.ndim == 1,
            found.stack,
            outliers=used[found.odd_rows],
            observed=Observed.of(inputs, targets, found.stack.held_out_error, found.odd_rows),
        )

    @property
    def inclusion_(self) -> Float[np.ndarray, " columns"]:
        """From 0 to 1. A text column has its most used category's, and with several targets the highest counts."""
        state = self.state_
        by_name = state.encoding.by_driver(state.inclusion)
        return np.array([by_name.get(name, 0.0) for name in state.columns])

    @property
    def outliers_(self) -> Int[np.ndarray, " rows"]:
        return self.state_.outliers

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predictions in the shape of `y`; with `return_std`, also the deviation of a new row round each."""
        check_is_fitted(self)
        state = self.state_
        table = X if state.has_names and _has_names(X) else self._table(X, reset=False).set_axis(state.columns, axis=1)
        state.encoding.warn_of_gaps(table)
        state.encoding.warn_of_novelty(table, _RANGE_MARGIN)
        state.warn_of_limits(table)
        mean, deviation = (part[:, 0] if state.flat_output else part for part in state.predict(table, return_std))
        return (mean, deviation) if return_std else mean

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.target_tags.multi_output = True
        return tags

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        if reset and _has_names(X):
            return validate_data(self, X, skip_check_array=True)
        array = validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan")
        return pd.DataFrame(array, columns=[f"x{index}" for index in range(array.shape[1])])

    def _exported(self) -> tuple[Encoding, Sequence[str], Sequence[bool], list[Member], dict[str, np.ndarray] | None]:
        state = self._stored()
        if not state.encoding.drivers:
            raise InputError("No input varied in training, so this model is a constant and has no export.")
        limits = None if state.stack.limits is None else vars(state.stack.limits)
        return state.encoding, state.targets, state.stack.never_negative, state.stack.members(), limits

    def _stored(self) -> RegressorState:
        check_is_fitted(self)
        return self.state_

    @classmethod
    def _schema(cls) -> Schema:
        return REGRESSOR

    @classmethod
    def _restored(cls, state: RegressorState) -> "Regressor":
        model = cls(**vars(state.parameters))
        model.state_, model.n_features_in_ = state, len(state.columns)
        if state.has_names:
            model.feature_names_in_ = np.array(state.columns, dtype=object)
        return model


def _warn_of_wild_values(found: StackFit, encoding: Encoding, rows: pd.Index, targets: np.ndarray) -> None:
    if found.odd_rows.any():
        named = (
            f"row {rows[row]} ({listing(map('{:g}'.format, targets[row]))})" for row in found.odd_rows.nonzero()[0]
        )
        warn(f"Discounted, because the target is far from what the other rows imply: {listing(named)}. {_REMEDY}")
    if found.wild_cells.any():
        named = (
            f'"{encoding.column_names[column]}" in row {rows[row]}' for row, column in np.argwhere(found.wild_cells)
        )
        warn(f"Taken as missing, because they lie far from the rest of their column: {listing(named)}. {_REMEDY}")


def _has_names(X: Any) -> bool:
    return isinstance(X, pd.DataFrame) and len(X.columns) > 0 and all(isinstance(name, str) for name in X.columns)


def _row_weights(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(rows, 1.0 if sample_weight is None else sample_weight)
    weight = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weight.shape != (rows,) or (weight < 0).any():
        raise InputError(f"sample_weight must hold one number of at least 0 for each of the {rows} rows.")
    if not weight.any():
        raise InputError("Every sample weight is zero, so there is no row to learn from.")
    return weight


def _target_names(y: Any, count: int) -> tuple[str, ...]:
    if isinstance(y, pd.DataFrame):
        return tuple(map(str, y.columns))
    return (str(getattr(y, "name", None) or "y"),) if count == 1 else tuple(f"y{index}" for index in range(count))
