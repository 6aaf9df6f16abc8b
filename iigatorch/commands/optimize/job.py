"""The settings and work of `optimize`."""

from dataclasses import dataclass
from typing import Any, ClassVar

from iigatorch.commands.folder import RunFolder
from iigatorch.commands.job import Job, Outcome
from iigatorch.commands.optimize.report import optimum_outcome
from iigatorch.core.errors import InputError
from iigatorch.core.monitor import Monitor
from iigatorch.core.settings import setting
from iigatorch.loading import load
from iigatorch.tabular.optimum.goal import Goal
from iigatorch.tabular.optimum.next_runs import next_runs
from iigatorch.tabular.optimum.search import CAUTION, Optimum
from iigatorch.tabular.row_model import as_row_model

Names = str | tuple[str, ...] | None


@dataclass(frozen=True, kw_only=True)
class OptimizeJob(Job):
    results: ClassVar[tuple[str, ...]] = ("optimum.csv", "next_runs.csv")
    model_path: str | None = setting(None, "The `model.safetensors` of an earlier `train`.")
    maximize: Names = setting(None, "A target, or a list of targets and inputs.")
    minimize: Names = setting(None, "The same. With several objectives in all, the result is a front.")
    constraints: tuple[str, ...] = setting((), 'On inputs and targets, such as ["a + b = 1","cost <= 40"].')
    integers: tuple[str, ...] = setting((), "Inputs that are whole numbers.")
    ranges: dict[str, Any] | None = setting(
        None, "In place of the training ranges, such as {time:[10,40]}. For a text input, the levels to choose from."
    )
    fixed: dict[str, Any] | None = setting(None, "Inputs that have one value, such as {machine:M2}.")
    caution: float = setting(
        CAUTION, "A point counts as this many of its deviations worse than predicted. 0 trusts the model.", at_least=0
    )
    seed: int = setting(0, "The same seed gives the same result.", at_least=0)

    @property
    def inputs(self) -> list[str]:
        return [self.model_path] if self.model_path else []

    def run(self, folder: RunFolder, progress: Monitor) -> Outcome:
        if self.model_path is None:
            raise InputError("Name the model with model_path=..., such as model_path=fit/model.safetensors.")
        model = as_row_model(load(self.model_path))
        goal = Goal.of(model, self.maximize, self.minimize, self.constraints, self.integers, self.ranges, self.fixed)
        optimum = Optimum.of(goal, self.caution, self.seed)
        return optimum_outcome(optimum, next_runs(optimum, self.seed))
