"""The papers' recipe: a search picks the starting weights and a fine-tuner finishes the job."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.devices import Work, moved, quickest
from iigatorch.core.errors import InputError
from iigatorch.core.kernels import falling_back
from iigatorch.core.memory import require_memory, search_bytes
from iigatorch.core.monitor import Monitor, Tensors
from iigatorch.core.randomness import RandomSource
from iigatorch.core.settings import SettingError, Settings, setting
from iigatorch.finetune.adam import Adam
from iigatorch.finetune.base import FineTuner
from iigatorch.finetune.bayesian import Bayesian
from iigatorch.finetune.lm import LM
from iigatorch.finetune.loop import Tuning, blended
from iigatorch.finetune.objective import NetworkObjective
from iigatorch.finetune.problem import NetworkProblem, objective_for
from iigatorch.finetune.pruning import Alive, Pruning, trainable_weights
from iigatorch.finetune.systems import Weights
from iigatorch.networks.base import Network
from iigatorch.networks.loss import Kernel, Route, choose_route
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows
from iigatorch.search import operators
from iigatorch.search.base import Algorithm, Search
from iigatorch.search.baselines import NoSearch
from iigatorch.search.fused import Advance, fused_generations
from iigatorch.search.loop import Loss, SearchResult, run_search, scores_of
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

    goal: float = setting(0.01, "The loss to reach on the scaled validation rows.", at_least=0)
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
    search_batch: int | None = None
    """The rows on which each generation is scored, if not all."""
    fuses_search: bool = True
    """False leaves the search to torch, where it is too small to repay compiling."""
    start: Weights | None = None
    """Weights that join each run's first population."""
    chooses_devices: bool = False
    """Whether the search and the fine-tuning each go to the device that is quickest for their size."""

    def fit(
        self,
        problem: NetworkObjective,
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
        fit = self._no_worse_than_given(fit, problem, validation)
        last = int(fit.epochs.max())
        return replace(fit, curves={name: curve[:, : last + 1].clone() for name, curve in fit.curves.items()})

    def _attempt(
        self,
        problem: NetworkObjective,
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
        return Fit(
            found,
            curves,
            route,
            problem.network,
            state,
            {stage: str(own) for stage, own in devices.items()},
            criterion=problem.criterion,
        )

    def _no_worse_than_given(self, fit: Fit, problem: NetworkObjective, validation: Rows | None) -> Fit:
        """A run that ends worse than the network's own weights returns to them.

        Bayesian regularisation gives up training loss on purpose, so only validation rows can judge it.
        """
        own = problem.network.own_weights()
        if own is None or self.bounds is not None or (validation is None and isinstance(self.finetune, Bayesian)):
            return fit
        weights = own.to(fit.weights).expand_as(fit.weights)
        given = {"weights": weights, "sse": problem.total(weights)}
        given["loss"] = given["sse"] / problem.count
        if validation is not None:
            held_out = replace(problem, rows=validation)
            given["validation_loss"] = held_out.total(weights) / held_out.count
        measure = "loss" if validation is None else "validation_loss"
        is_worse = given[measure] < fit.state[measure].nan_to_num(torch.inf)
        return replace(fit, state=fit.state | blended(is_worse, given, fit.state))

    def devices(self, problem: NetworkObjective, runs: int, home: torch.device) -> dict[str, torch.device]:
        """For each stage."""
        if not self.chooses_devices:
            return {"search": home, "finetune": home}
        found = {stage: quickest(work) for stage, work in self.work(problem, runs).items()}
        return {stage: home if device.type == home.type else device for stage, device in found.items()}

    def work(self, problem: NetworkObjective, runs: int) -> dict[str, Work]:
        """The size of each stage."""
        size, residuals = problem.network.size, len(problem.rows) * problem.network.topology[-1]
        generations, evaluations = self.optimizer.plan(self.optimizer.population)
        searching = Work(
            generations * _GENERATION_LAUNCHES,
            runs * evaluations * size * (min(residuals, self.search_batch or residuals) + _BREEDING_ROWS),
            search_bytes(runs, self.optimizer.population, generations, size),
        )
        limit = self.finetune.epoch_limit
        epochs = min(limit, _USUAL_EPOCHS)
        # A Gram matrix is symmetric, and gradient descent has none.
        per_entry = min(size, residuals) // 2 if isinstance(self.finetune, LM) else 3
        # About six float64 matrices of the smaller system's size are alive at once, and six curves.
        system = (size * min(size, residuals) if isinstance(self.finetune, LM) else 8 * size) if limit else 0
        tuning = Work(
            epochs * _EPOCH_LAUNCHES,
            runs * epochs * size * residuals * per_entry,
            48 * runs * (system + limit),
            is_double=not isinstance(self.finetune, Adam),
        )
        return {"search": searching, "finetune": tuning}

    def search(
        self, problem: NetworkObjective, runs: int, random: RandomSource, monitor: Monitor, alive: Alive | None = None
    ) -> tuple[SearchResult, Route]:
        network, trainable = problem.network, _trainable(problem, alive)
        mask = None if trainable is None else trainable.float()
        route, loss, advance = self._route(problem, mask, random.device)
        box = network.bounds()
        if self.bounds is not None:
            low, high = as_interval(self.bounds)
            box = [low] * len(box[0]), [high] * len(box[0])
        lower, upper = (torch.tensor(side, device=random.device, dtype=torch.float32) for side in box)

        def initial(random: RandomSource, runs: int, count: int) -> Tensor:
            weights = network.initial(random, runs, count)
            return weights if self.bounds is None else weights.clamp(lower, upper)

        is_binding = self.bounds is not None or not isinstance(network, MLP)
        # Finding the copies makes a GPU wait, and torch.compile would need a graph for each number of them.
        skips = random.device.type == "cpu" and route != "compiled"
        skips &= route == "fused" or self.optimizer.population >= _FEWEST_FOR_SKIPPING
        search = Search(lower, upper, runs, random, initial, is_box_binding=is_binding, skips_copies=skips)
        search.start = self._first_places(network, search)
        if self.search_batch is None or self.search_batch >= len(problem.rows):
            return run_search(self.optimizer, loss, search, monitor, advance), route
        # A copy's loss on another minibatch is not its parent's.
        search.skips_copies = False
        minibatch_loss = _on_minibatches(problem, self.search_batch, route, mask, random)
        return _scored_in_full(run_search(self.optimizer, minibatch_loss, search, monitor), search, loss), route

    def _first_places(self, network: Network, search: Search) -> Float[Tensor, "#runs 1 genes"] | None:
        """Without a search, the first population is the whole of it, and all runs would be one."""
        if self.start is not None:
            return self.start[:, None].to(search.random.device)
        own = network.own_weights()
        if own is None or isinstance(self.optimizer, NoSearch):
            return None
        return own.to(search.lower).clamp(search.lower, search.upper)[None, None]

    def _route(
        self, problem: NetworkObjective, mask: Weights | None, device: torch.device
    ) -> tuple[Route, Loss, Advance | None]:
        """How the search is to run, with its loss and any fused generations."""
        # A single draw is not worth loading the fused loss for.
        is_small = isinstance(self.optimizer, NoSearch) or not self.fuses_search
        route = "torch" if is_small else choose_route(self.kernel, problem.network, device, problem.criterion)
        if route == "fused":
            with falling_back(device):
                loss = problem.population_loss(route, mask)
                # Fused generations hold the weights in the MLP's own order.
                is_mlp = isinstance(problem.network, MLP)
                return route, loss, fused_generations(self.optimizer, loss, device) if is_mlp else None
            route = "torch"
        return route, problem.population_loss(route, mask), None

    def tune(
        self,
        problem: NetworkObjective,
        winners: Weights,
        monitor: Monitor,
        validation: Rows | None,
        alive: Alive | None = None,
    ) -> tuple[Tensors, Tensors]:
        """The final state and the curves."""
        trainable = _trainable(problem, alive)
        genes = winners.double() if trainable is None else winners.double() * trainable
        start = problem.network.completed(genes[:, None], problem.rows, problem.criterion)[:, 0]
        held_out = None if validation is None else objective_for(problem.network, validation, problem.criterion)
        if isinstance(problem, NetworkProblem):
            problem = replace(problem, fused=self.kernel in ("auto", "fused"))
        return Tuning(self.finetune, problem, held_out, self.pruning).run(start, monitor, alive)

    def check(self, problem: NetworkObjective, runs: int, validation: Rows | None) -> None:
        network = problem.network
        if isinstance(self.finetune, LM) and not isinstance(problem, NetworkProblem):
            raise InputError(
                f"Levenberg-Marquardt and Bayesian regularisation serve only mse and cross_entropy, and the loss is "
                f"{problem.criterion.name}. Set finetune to adam."
            )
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


def _on_minibatches(
    problem: NetworkObjective, size: int, route: Route, mask: Weights | None, random: RandomSource
) -> Loss:
    """Each call draws rows anew, the same for all runs and candidates."""

    def loss(candidates: Tensor) -> Tensor:
        rows = (random.uniform(1, size)[0].double() * len(problem.rows)).long()
        return problem.on_rows(rows).population_loss(route, mask)(candidates)

    return loss


def _scored_in_full(found: SearchResult, search: Search, loss: Loss) -> SearchResult:
    """The best may only have had an easy minibatch. So it competes again, with the last population and the start."""
    parts = (found.best[:, None], search.state.get("population"), search.start)
    candidates = torch.cat([part.expand(search.runs, -1, -1) for part in parts if part is not None], dim=1)
    lowest, place = scores_of(loss, candidates, candidates.shape[1]).min(dim=1)
    best = operators.take(candidates, place[:, None])[:, 0]
    return replace(found, best=best, loss=lowest, scored=found.scored + candidates.shape[1])


def _trainable(problem: NetworkObjective, alive: Alive | None) -> Tensor | None:
    if alive is not None and isinstance(problem.network, MLP):
        return trainable_weights(problem.network, alive)
    return problem.trainable


def _merged(fit: Fit, retry: Fit, again: Tensor) -> Fit:
    """`fit`, with each of the runs `again` replaced by its retry where that validates better."""
    better = retry.state["validation_loss"] < fit.state["validation_loss"][again].nan_to_num(torch.inf)

    def merge(old: Any, new: Any) -> Any:
        return old.index_copy(0, again[better], new[better])

    def merge_all(old: Tensors, new: Tensors) -> Tensors:
        return {name: merge(old[name], new[name]) for name in old if name in new}

    first, second = fit.search, retry.search
    longer = max(first, second, key=lambda own: len(own.spent))
    search = SearchResult(
        merge(first.best, second.best),
        merge(first.loss, second.loss),
        longer.evaluations,
        longer.spent,
        merge_all(*(_lengthened(own.statistics, len(longer.spent)) for own in (first, second))),
        first.scored.index_add(0, again, second.scored),
        merge(first.stop, second.stop),
        merge(first.generations, second.generations),
    )
    attempts = fit.attempts.index_add(0, again, retry.attempts)
    state = merge_all(fit.state, retry.state) | {"attempts": attempts}
    return replace(fit, search=search, curves=merge_all(fit.curves, retry.curves), state=state)


def _lengthened(curves: Tensors, steps: int) -> Tensors:
    """Of a search that stopped early, with each run's last values held."""
    return {name: torch.cat([own, own[:, -1:].expand(-1, steps - own.shape[1])], dim=1) for name, own in curves.items()}
