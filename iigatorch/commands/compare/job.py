"""`iigatorch compare`: methods over the same splits and seeds, at the same number of loss evaluations."""

import re
import time
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float

from iigatorch.commands.compare.methods import Method, with_baselines
from iigatorch.commands.compare.report import COMPARISON_FILES, Comparison, compare_outcome
from iigatorch.commands.dataset import Dataset, is_small_experiment, split
from iigatorch.commands.folder import RunFolder
from iigatorch.commands.job import Outcome
from iigatorch.commands.preparing import Prepared
from iigatorch.commands.recipe_job import RecipeJob
from iigatorch.core.devices import choose_device
from iigatorch.core.errors import InputError
from iigatorch.core.monitor import Monitor
from iigatorch.core.randomness import RandomSource
from iigatorch.core.settings import setting
from iigatorch.evaluation import baselines
from iigatorch.evaluation.metrics import HEADLINE_METRICS
from iigatorch.networks.base import Network
from iigatorch.reporting.dashboard import open_dashboard
from iigatorch.search import GA, NoSearch, RandomSearch, Search
from iigatorch.search.stopping import may_stop
from iigatorch.tabular.stack_design import RegressorSettings
from iigatorch.training.fit import Fit
from iigatorch.training.recipe import Recipe

# Epochs are counted to this goal for a fine-tuner that has none of its own.
_PAPERS_GOAL = 1e-4
_PILOTS, _BUDGET_TOLERANCE = 4, 0.005
# A search that hardly changes a child would never reach the budget.
_LONGEST_STRETCH = 100
_FOLDS_OF_A_SMALL_TABLE = 5


@dataclass(frozen=True, kw_only=True)
class CompareJob(RecipeJob):
    results: ClassVar[tuple[str, ...]] = COMPARISON_FILES
    methods: tuple[Method, ...] = setting((), "Searches, each optionally with its own fine-tuner: [iiga,pso,none+gd].")
    splits: int = setting(1, "Test splits. Later ones are earlier blocks of time, or else random rows.", at_least=1)
    budget: Literal["evaluations", "scored"] = setting(
        "evaluations", "What all methods get the same number of. `scored` leaves out children that copy a parent."
    )
    folds: int | None = setting(
        None, "Test every row once, in so many folds. Replaces `splits` and `data.test`.", at_least=2
    )

    def run(self, folder: RunFolder, progress: Monitor) -> Outcome:
        comparison = self.compare(progress)
        logs = folder.tensorboard()
        for index, (name, fit) in enumerate(comparison.fits.items()):
            with open_dashboard(logs / f"{index + 1}_{re.sub(r'[^0-9A-Za-z+-]', '_', name)[:40]}") as dashboard:
                dashboard.add_curves("search", fit.search.statistics, steps=fit.search.spent.tolist())
                dashboard.add_curves("finetune", fit.curves)
                own = comparison.runs[comparison.runs["method"] == name]
                means = own.filter(["search_loss", *HEADLINE_METRICS]).mean()
                dashboard.add_hyperparameters({"method": name}, means.to_dict())
        if inclusion := comparison.prepared.inclusion:
            with open_dashboard(logs / "inputs") as dashboard:
                inclusion.log(dashboard)
        return compare_outcome(self, comparison)

    def compare(self, progress: Monitor) -> Comparison:
        device, table = choose_device(self.device), self.table()
        if len(table.targets) > 1:
            raise InputError("compare takes one target at a time.")
        if isinstance(self.model, RegressorSettings):
            raise InputError("compare trains one network shape with each method. Use any other model.")
        if self.folds and self.splits > 1:
            raise InputError("Set either folds or splits.")
        if not self.folds and self.splits == 1 and is_small_experiment(table, self.data):
            return replace(self, folds=_FOLDS_OF_A_SMALL_TABLE).compare(progress)
        configured = Method(name="", optimizer=self.optimizer, finetune=self.finetune, pruning=self.pruning)
        methods = with_baselines(self.methods, configured)
        budget, records, first = self._budget(), [], None
        for index in range(self.folds or self.splits):
            prepared = self.prepare(split(table, self.data, index, self.folds), is_a_fold=bool(self.folds))
            if not prepared.data.test.any():
                raise InputError("compare needs test rows. Set data.test to a share above 0.")
            # The size is chosen without a search, so that the choice favours none of them.
            neutral = replace(self.recipe, optimizer=NoSearch())
            network, _ = prepared.network(self.model, neutral, RandomSource(self.seed, device), progress)
            fits = {}
            for method in methods:
                optimizer = replace(method.optimizer, evaluations=budget)
                recipe = replace(self.recipe, optimizer=optimizer, finetune=method.finetune, pruning=method.pruning)
                if self.budget == "scored":
                    recipe = self._scoring(budget, recipe, prepared, network, device)
                if first is None:
                    _warm_up(recipe, prepared, network, device)
                started = time.perf_counter()
                fit = prepared.fit(network, recipe, self.runs, RandomSource(self.seed, device), progress)
                found = _network_runs(prepared, fit, method.finetune.goal or _PAPERS_GOAL) | {
                    "seconds": time.perf_counter() - started
                }
                records.append(pd.DataFrame({"method": method.name, "split": index, "run": range(self.runs)} | found))
                fits[method.name] = fit
            records += [pd.DataFrame([{"split": index, "run": 0} | row]) for row in _simple_methods(prepared)]
            first = first or (fits, prepared)
        assert first is not None
        return Comparison(
            pd.concat(records, ignore_index=True),
            *first,
            budget,
            self.budget == "scored",
            self.folds or self.splits,
            methods,
        )

    def _budget(self) -> int:
        """What the configured optimizer spends, its first population included."""
        optimizer = RandomSearch(**vars(self.optimizer)) if isinstance(self.optimizer, NoSearch) else self.optimizer
        bound = torch.ones(1, dtype=torch.float32, device="cpu")
        probe = Search(-bound, bound, 1, RandomSource(0, bound.device))
        return optimizer.plan(optimizer.first(probe).shape[1])[1]

    def _scoring(
        self, budget: int, recipe: Recipe, prepared: Prepared, network: Network, device: torch.device
    ) -> Recipe:
        """With as many evaluations as make it score `budget` candidates on average.

        Its schedules must know the last generation in advance, so pilot searches find the share that it scores.
        """
        problem, validation = prepared.objective(network, device)
        for _pilot in range(_PILOTS if isinstance(recipe.optimizer, GA) and not may_stop(recipe.optimizer) else 0):
            recipe.check(problem, self.runs, validation)
            found, _ = recipe.search(problem, self.runs, RandomSource(self.seed, device), Monitor())
            if abs((scored := float(found.scored.double().mean())) - budget) <= _BUDGET_TOLERANCE * budget:
                break
            evaluations = min(round(found.evaluations * budget / scored), _LONGEST_STRETCH * budget)
            recipe = replace(recipe, optimizer=replace(recipe.optimizer, evaluations=evaluations))
        return recipe


def _warm_up(recipe: Recipe, prepared: Prepared, network: Network, device: torch.device) -> None:
    """Compiles or loads a method's kernels, so that its time does not pay for that."""
    search = replace(recipe.optimizer, generations=1, evaluations=None)
    tuner = replace(recipe.finetune, epochs=min(1, recipe.finetune.epochs))
    prepared.fit(
        network,
        Recipe(search, tuner, kernel=recipe.kernel, search_batch=recipe.search_batch),
        1,
        RandomSource(0, device),
        Monitor(),
    )


def _network_runs(prepared: Prepared, fit: Fit, goal: float) -> dict[str, Any]:
    data = prepared.data
    predicted = prepared.model(fit, {}).outputs(data.frame)
    reached = (fit.curves["loss"] <= goal).cpu().numpy()
    generations = -1 if fit.search.generations is None else fit.search.generations.cpu().numpy()
    return data.errors(data.test, predicted) | {
        "search_loss": fit.search.loss.cpu().numpy(),
        "train_loss": fit.loss.cpu().numpy(),
        "epochs_to_goal": np.where(reached.any(axis=1), reached.argmax(axis=1), np.nan),
        "evaluations": fit.search.spent.numpy()[generations] * fit.attempts.cpu().numpy(),
        "scored": fit.scored.cpu().numpy(),
    }


def _simple_methods(prepared: Prepared) -> list[dict[str, Any]]:
    data = prepared.data
    predictions = data.simple_predictions(prepared.encoding.matrix(data.frame))
    if not data.table.classes:
        predictions |= {name: own[:, None] for name, own in _from_the_past(data).items() if name not in predictions}
    return [
        {"method": name} | {key: float(value) for key, value in data.errors(data.test, predicted).items()}
        for name, predicted in predictions.items()
    ]


def _from_the_past(data: Dataset) -> dict[str, Float[np.ndarray, " rows"]]:
    """The methods that use no driver, where the rows are in time order."""
    actual, known = data.actual[:, 0], data.training | data.validation
    predictions = {}
    if data.times is not None:
        last = np.full(len(actual), actual[known].mean())
        series = np.zeros(len(actual)) if data.is_one_series else data.frame[data.table.series]
        for rows in data.frame.groupby(series).indices.values():
            if known[rows].any():
                last[rows] = baselines.last_value(actual[rows], known[rows])
        predictions["last value"] = last
    if data.is_one_series and (actual[known] > 0).all():
        predictions["GM(1,1)"] = baselines.gm11(actual, known)
    return predictions
