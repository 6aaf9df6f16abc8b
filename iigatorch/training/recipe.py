"""The papers' recipe: a search picks the starting weights and a fine-tuner finishes the job."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from iigatorch.core.devices import Work, moved, quickest
from iigatorch.core.errors import InputError
from iigatorch.core.kernels import falling_back
from iigatorch.core.memory import require_memory, search_bytes
from iigatorch.core.monitor import Monitor, Tensors
from iigatorch.core.randomness import RandomSource
from iigatorch.core.settings import SettingError, Settings, setting
from iigatorch.finetune.base import FineTuner
from iigatorch.finetune.lm import LM
from iigatorch.finetune.loop import Tuning
from iigatorch.finetune.problem import NetworkProblem
from iigatorch.finetune.pruning import Alive, Pruning, trainable_weights
from iigatorch.finetune.systems import Weights
from iigatorch.networks.loss import Kernel, Route, choose_route
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows
from iigatorch.search.base import Algorithm, Search
from iigatorch.search.baselines import NoSearch
from iigatorch.search.fused import Advance, fused_generations
from iigatorch.search.loop import Loss, SearchResult, run_search
from iigatorch.training.fit import Fit

Bounds = float | tuple[float, ...] | None
_WIDEST_BOUND = 1e6
# In plain torch, finding the copies among fewer candidates costs more than scoring them.
_FEWEST_FOR_SKIPPING = 32
# For the choice of a device: the operators of the torch forms, and the epochs after which most runs have stopped.
_GENERATION_LAUNCHES, _EPOCH_LAUNCHES, _USUAL_EPOCHS = 130, 200, 100
# Breeding a candidate costs about as much as scoring it on this many rows.
_BREEDING_ROWS = 200


@dataclass(frozen=True, kw_only=True)
class Restarts(Settings):
    """Runs that miss a validation goal start again, and each keeps its best attempt."""

    goal: float = setting(0.01, "The mean squared error to reach on the scaled validation rows.", at_least=0)
    attempts: int = setting(5, "Most attempts for a run, the first included.", at_least=1)


@dataclass(frozen=True)
class Recipe:
    optimizer: Algorithm
    finetune: FineTuner
    pruning: Pruning | None = None
    restarts: Restarts | None = None
    kernel: Kernel = "auto"
    bounds: Bounds = None
    """Of every weight during the search, in place of the network's own."""
    fuses_search: bool = True
    """False leaves the search to torch, where it is too small to repay compiling."""
    start: Weights | None = None
    """Weights that join each run's first population."""
    chooses_devices: bool = False
    """Whether the search and the fine-tuning each go to the device that is quickest for their size."""

    def fit(
        self,
        problem: NetworkProblem,
        runs: int,
        random: RandomSource,
        monitor: Monitor,
        validation: Rows | None = None,
        alive: Alive | None = None,
    ) -> Fit:
        """Trains `runs` networks on float64 rows. With `alive`, each run has only those of its hidden units."""
        self.check(problem, runs, validation)
        fit = self._attempt(problem, runs, random, monitor, validation, alive)
        for _ in range(1, self.restarts.attempts if self.restarts else 1):
            assert self.restarts
            assert validation is not None
            again = (~(fit.state["validation_loss"] <= self.restarts.goal)).nonzero()[:, 0]
            if not len(again):
                break
            units = None if alive is None else alive[again]
            retry = self._attempt(problem.of_runs(again), len(again), random, monitor, validation.of_runs(again), units)
            fit = _merged(fit, retry, again)
        last = int(fit.epochs.max())
        return replace(fit, curves={name: curve[:, : last + 1].clone() for name, curve in fit.curves.items()})

    def _attempt(
        self,
        problem: NetworkProblem,
        runs: int,
        random: RandomSource,
        monitor: Monitor,
        validation: Rows | None,
        alive: Alive | None,
    ) -> Fit:
        home, devices = random.device, self.devices(problem, runs, random.device)

        def sent(stage: str, *parts: Any) -> Any:
            return parts if devices[stage] == home else moved(parts, devices[stage])

        searched, units = sent("search", problem, alive)
        found, route = self.search(searched, runs, random.on(devices["search"]), monitor, units)
        tuned, winners, held_out, units = sent("finetune", problem, found.best.to(home), validation, alive)
        state, curves = self.tune(tuned, winners, monitor, held_out, units)
        if set(devices.values()) != {home}:
            found, state, curves = moved((found, state, curves), home)
        state |= {"loss": state["sse"] / problem.count, "attempts": torch.ones_like(state["epoch"])}
        return Fit(found, curves, route, problem.network, state, {stage: str(own) for stage, own in devices.items()})

    def devices(self, problem: NetworkProblem, runs: int, home: torch.device) -> dict[str, torch.device]:
        """For each stage."""
        if not self.chooses_devices:
            return {"search": home, "finetune": home}
        found = {stage: quickest(work) for stage, work in self.work(problem, runs).items()}
        return {stage: home if device.type == home.type else device for stage, device in found.items()}

    def work(self, problem: NetworkProblem, runs: int) -> dict[str, Work]:
        """The size of each stage."""
        size, residuals = problem.network.size, len(problem.rows) * problem.network.topology[-1]
        generations, evaluations = self.optimizer.plan(self.optimizer.population)
        searching = Work(
            generations * _GENERATION_LAUNCHES,
            runs * evaluations * size * (residuals + _BREEDING_ROWS),
            search_bytes(runs, self.optimizer.population, generations, size),
        )
        limit = self.finetune.epoch_limit
        epochs = min(limit, _USUAL_EPOCHS)
        # A Gram matrix is symmetric, and gradient descent has none.
        per_entry = min(size, residuals) // 2 if isinstance(self.finetune, LM) else 3
        # About six float64 matrices of the smaller system's size are alive at once, and six curves.
        system = size * min(size, residuals) if limit else 0
        tuning = Work(
            epochs * _EPOCH_LAUNCHES,
            runs * epochs * size * residuals * per_entry,
            48 * runs * (system + limit),
            is_double=True,
        )
        return {"search": searching, "finetune": tuning}

    def search(
        self, problem: NetworkProblem, runs: int, random: RandomSource, monitor: Monitor, alive: Alive | None = None
    ) -> tuple[SearchResult, Route]:
        network, trainable = problem.network, _trainable(problem, alive)
        route, loss, advance = self._route(problem, None if trainable is None else trainable.float(), random.device)
        box = network.bounds() if self.bounds is None else ([side] * network.size for side in as_interval(self.bounds))
        lower, upper = (torch.tensor(side, device=random.device, dtype=torch.float32) for side in box)

        def initial(random: RandomSource, runs: int, count: int) -> Tensor:
            weights = network.initial(random, runs, count)
            return weights if self.bounds is None else weights.clamp(lower, upper)

        is_binding = self.bounds is not None or not isinstance(network, MLP)
        # Finding the copies makes a GPU wait, and torch.compile would need a graph for each number of them.
        skips = random.device.type == "cpu" and route != "compiled"
        skips &= route == "fused" or self.optimizer.population >= _FEWEST_FOR_SKIPPING
        search = Search(lower, upper, runs, random, initial, is_box_binding=is_binding, skips_copies=skips)
        search.start = None if self.start is None else self.start[:, None].to(random.device)
        return run_search(self.optimizer, loss, search, monitor, advance), route

    def _route(
        self, problem: NetworkProblem, mask: Weights | None, device: torch.device
    ) -> tuple[Route, Loss, Advance | None]:
        """How the search is to run, with its loss and any fused generations."""
        # A single draw is not worth loading the fused loss for.
        is_small = isinstance(self.optimizer, NoSearch) or not self.fuses_search
        route = "torch" if is_small else choose_route(self.kernel, problem.network, device)
        if route == "fused":
            with falling_back(device):
                loss = problem.population_loss(route, mask)
                return route, loss, fused_generations(self.optimizer, loss, device)
            route = "torch"
        return route, problem.population_loss(route, mask), None

    def tune(
        self,
        problem: NetworkProblem,
        winners: Weights,
        monitor: Monitor,
        validation: Rows | None,
        alive: Alive | None = None,
    ) -> tuple[Tensors, Tensors]:
        """The final state and the curves."""
        network, trainable = problem.network, _trainable(problem, alive)
        start = winners.double() if trainable is None else winners.double() * trainable
        held_out = None if validation is None else NetworkProblem(network, validation)
        problem = replace(problem, fused=self.kernel in ("auto", "fused"))
        return Tuning(self.finetune, problem, held_out, self.pruning).run(start, monitor, alive)

    def check(self, problem: NetworkProblem, runs: int, validation: Rows | None) -> None:
        network = problem.network
        if self.pruning and not (isinstance(network, MLP) and len(network.hidden) == 1):
            raise InputError("Pruning needs an MLP with one hidden layer.")
        if self.restarts and validation is None:
            raise InputError("Restarts need validation rows: set data.validation=0.2, or pass validation to train.")
        devices = self.devices(problem, runs, problem.rows.inputs.device)
        for stage, work in self.work(problem, runs).items():
            require_memory(work.bytes, devices[stage], runs)


def as_interval(bounds: float | tuple[float, ...]) -> tuple[float, float]:
    interval = bounds if isinstance(bounds, tuple) else (-bounds, bounds)
    if len(interval) != 2 or not -_WIDEST_BOUND <= interval[0] < interval[1] <= _WIDEST_BOUND:
        raise SettingError(
            f"bounds must be a positive number, or [lower,upper] within ±{_WIDEST_BOUND:g}, not {bounds}."
        )
    return interval[0], interval[1]


def _trainable(problem: NetworkProblem, alive: Alive | None) -> Tensor | None:
    if alive is not None and isinstance(problem.network, MLP):
        return trainable_weights(problem.network, alive)
    return problem.trainable


def _merged(fit: Fit, retry: Fit, again: Tensor) -> Fit:
    """`fit`, with each of the runs `again` replaced by its retry where that validates better."""
    better = retry.state["validation_loss"] < fit.state["validation_loss"][again].nan_to_num(torch.inf)

    def merge(old: Tensor, new: Tensor) -> Tensor:
        return old.index_copy(0, again[better], new[better])

    def merge_all(old: Tensors, new: Tensors) -> Tensors:
        return {name: merge(old[name], new[name]) for name in old}

    first, second = fit.search, retry.search
    statistics = merge_all(first.statistics, second.statistics)
    search = SearchResult(
        merge(first.best, second.best),
        merge(first.loss, second.loss),
        first.evaluations,
        first.spent,
        statistics,
        first.scored.index_add(0, again, second.scored),
    )
    attempts = fit.attempts.index_add(0, again, retry.attempts)
    state = merge_all(fit.state, retry.state) | {"attempts": attempts}
    return replace(fit, search=search, curves=merge_all(fit.curves, retry.curves), state=state)
