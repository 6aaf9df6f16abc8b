"""The rows on which every trial is scored. No trial ever sees the target of a test row."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from iigatorch.commands.dataset import Dataset, split
from iigatorch.commands.glossary import title_of
from iigatorch.commands.source import Table
from iigatorch.commands.train.job import TrainJob
from iigatorch.core.formats import counted
from iigatorch.evaluation.splits import Mask
from iigatorch.series.time.values import labels

Listed = tuple[str | int, ...]
"""Rows as `data.test` lists them."""
_USUAL_SHARE, _USUAL_FOLDS, _FEWEST_ROWS_FOR_A_SHARE = 0.2, 5, 100


@dataclass(frozen=True)
class Scoring:
    """The rows are chosen once, so that trials with other lags or other seeds are scored on the same ones."""

    table: Table
    """With the test rows' targets blanked."""
    test: Listed
    parts: list[Listed]
    """Each is held out in turn."""
    is_validation: bool
    """Whether the one part is `data.validation`, on which a trial may also stop early."""
    metric: str
    units: np.ndarray
    """What each target's error is divided by."""

    @classmethod
    def of(cls, job: TrainJob, folds: int | None) -> "Scoring":
        """`job` has the longest window of any trial, whose rows all trials have."""
        whole = job.table()
        data = split(whole, job.data)
        frame = whole.frame.copy()
        is_test = frame.index.isin(data.frame.index[data.test])
        frame[whole.targets] = frame[whole.targets].mask(pd.Series(is_test, frame.index), axis=0)
        table = replace(whole, frame=frame)
        is_validation = not folds and bool(data.validation.any())
        if is_validation:
            parts = [_listed(data, data.validation)]
        else:
            folds = folds or (_USUAL_FOLDS if data.training.sum() < _FEWEST_ROWS_FOR_A_SHARE else None)
            source = replace(job.data, test=_USUAL_SHARE, validation=0.0)
            inner = (split(table, source, index, folds) for index in range(folds or 1))
            parts = [_listed(own, own.test) for own in inner]
        metric = "log_loss" if whole.classes else "mae" if job.loss in ("mae", "huber") else "rmse"
        units = data.actual[data.training].std(axis=0) if len(whole.targets) > 1 else np.ones(1)
        return cls(table, _listed(data, data.test), parts, is_validation, metric, units)

    @property
    def measure(self) -> str:
        return title_of(self.metric) + ", relative to each target's deviation," * (len(self.units) > 1)

    @property
    def rows(self) -> str:
        return counted(len(self.parts), "fold") + " of the training rows" if self.parts[1:] else "the validation rows"

    def loss(self, job: TrainJob) -> float:
        """The mean over the parts and the targets."""
        errors = []
        for part in self.parts:
            if self.is_validation:
                data = split(self.table, replace(job.data, test=0.0, validation=part))
            else:
                validation = job.data.validation if isinstance(job.data.validation, float) else 0.0
                data = split(self.table, replace(job.data, test=part, validation=validation))
            outputs = job.quietly_trained(data, job.separates_targets(self.table)).outputs(data.frame).mean(axis=0)
            rows = data.validation if self.is_validation else data.test
            errors += [data.errors(rows, outputs, place)[self.metric] / unit for place, unit in enumerate(self.units)]
        return float(np.mean(errors))


def _listed(data: Dataset, rows: Mask) -> Listed:
    return tuple(data.frame.index[rows].tolist() if data.times is None else labels(data.times[rows].unique()))
