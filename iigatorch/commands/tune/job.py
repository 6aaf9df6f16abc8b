"""The settings and work of `tune`."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from iigatorch.commands.checkpoints import Interrupted
from iigatorch.commands.dataset import is_small_experiment
from iigatorch.commands.folder import RunFolder
from iigatorch.commands.job import Outcome
from iigatorch.commands.train.job import TrainJob
from iigatorch.commands.tune.keys import Composer, as_ranges
from iigatorch.commands.tune.record import TrialRecord
from iigatorch.commands.tune.report import with_trials
from iigatorch.commands.tune.scoring import Scoring
from iigatorch.core.errors import InputError
from iigatorch.core.monitor import Monitor
from iigatorch.core.settings import named, setting
from iigatorch.reporting.dashboard import open_dashboard
from iigatorch.search import ALGORITHMS, Algorithm
from iigatorch.search.space import Space
from iigatorch.tuning import DEFAULT_SEARCH, tune

_TEST_SHARE = 0.2
_POINTS_CHECKED = 8


@dataclass(frozen=True, kw_only=True)
class TuneJob(TrainJob):
    results: ClassVar[tuple[str, ...]] = (*TrainJob.results, "trials.csv")
    space: dict[str, Any] | None = setting(
        None,
        "Keys of `train`, each with [low,high], [low,high,log] or a list of choices. Two numbers are choices as "
        "[8,16,choice].",
    )
    search: str = setting(DEFAULT_SEARCH, "The search over those keys: any choice of `optimizer`.")
    evaluations: int = setting(50, "The number of trials.", at_least=1)
    folds: int | None = setting(
        None,
        "Score on so many folds of the training rows. null is `data.validation`, or else a fifth of them, or for "
        "fewer than 100 rows five folds.",
        at_least=2,
    )
    compose: Any = field(default=None, repr=False)
    """A `Composer`. Only the command line knows how keys make a job, so it supplies this."""

    def run(self, folder: RunFolder, progress: Monitor) -> Outcome:
        named("search", self.search, ALGORITHMS, Algorithm)  # type: ignore[type-abstract]
        ranges = as_ranges(self.space, self.compose)
        space = Space.of(ranges)
        base = _with_longest_window(space, self.compose)
        if is_small_experiment(base.table(), base.data):
            # Its usual cross-validation would test on the rows that chose the winner.
            base = replace(base, data=replace(base.data, test=_TEST_SHARE))
        with warnings.catch_warnings(action="ignore"):
            scoring = Scoring.of(base, self.folds)
        identity = self.record() | {"the table": base.dataset(base.table()).fingerprint()}
        record, logs = TrialRecord(folder.checkpoint(0), identity, self.resume), folder.tensorboard()

        def objective(**point: Any) -> float:
            progress.advance(record.done, dict)
            # The winner's run gives the warnings that matter.
            with warnings.catch_warnings(action="ignore"):
                loss = record.next_loss(point, lambda: scoring.loss(self.compose(point)))
            with open_dashboard(logs / "trials" / str(record.done)) as dashboard:
                dashboard.add_hyperparameters(point, {"trial_loss": loss})
            return loss

        progress.begin("trials", int(min(self.evaluations, space.count)))
        try:
            found = tune(objective, ranges, evaluations=self.evaluations, search=self.search, seed=self.seed)
        except KeyboardInterrupt:
            raise Interrupted.in_folder(folder.path) from None
        except InputError:
            folder.remove_checkpoint()
            raise
        winner = self.compose(found.best)
        # A share of the rows would be other rows with another window.
        test = scoring.test if winner.data.lags != base.data.lags else base.data.test
        resumes = self.resume and folder.checkpoint(1).exists()
        winner = replace(winner, data=replace(winner.data, test=test), resume=resumes)
        outcome = winner.trained_into(folder, progress, lambda: logs, 1)
        return replace(with_trials(outcome, found, space, scoring, self.figures is not False), settings=winner.record())


def _with_longest_window(space: Space, compose: Composer) -> TrainJob:
    """One job of the space. A mistake that all its points share ends the command here."""
    lags = space.ranges.get("data.lags")
    windows = [own for own in lags.choices or [int(lags.high)] if isinstance(own, int)] if lags else []
    longest = {"data.lags": max(windows)} if windows else {}
    errors = []
    for genes in np.random.default_rng(0).random((_POINTS_CHECKED, len(space.ranges))):
        point = space.point(space.key(genes.tolist())) | longest
        try:
            compose(point)
        except InputError as error:
            errors.append(error)
        else:
            return compose(longest)
    raise errors[0]
