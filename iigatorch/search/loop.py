"""The generation loop. Unless it skips copies or may stop early, it never makes the host wait for a GPU."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from iigatorch.core.devices import moved
from iigatorch.core.errors import InputError
from iigatorch.core.monitor import CURVE, Monitor, Tensors, prefixed, section
from iigatorch.search import operators
from iigatorch.search.base import Algorithm, Population, Scores, Search
from iigatorch.search.fused import Advance
from iigatorch.search.registry import ALGORITHMS, is_registered
from iigatorch.search.stopping import Stop, Stopping, may_stop

Loss = Callable[[Population], Scores]
_BY_CANDIDATE = {"population", "loss", "velocity", "own_best", "own_loss"}


@dataclass(frozen=True)
class SearchResult:
    best: Float[Tensor, "runs dim"]
    loss: Float[Tensor, " runs"]
    evaluations: int
    """Loss evaluations of the longest run, the first population included."""
    spent: Int[Tensor, " steps"]
    """Evaluations up to and including each generation; generation zero is the first population."""
    statistics: Tensors
    """Curves of shape [runs, steps] by name. NaN where a generation has no value."""
    scored: Int[Tensor, " runs"]
    """The candidates that were really scored: the evaluations, without copies that took their parent's loss."""
    stop: Int[Tensor, " runs"] | None = None
    generations: Int[Tensor, " runs"] | None = None
    """Those that each run did after its first population."""

    @property
    def stop_reasons(self) -> list[str]:
        """For each run: budget, target, patience or seconds."""
        return [Stop(code).name.lower() for code in ([0] * len(self.loss) if self.stop is None else self.stop.tolist())]

    @property
    def history(self) -> Float[Tensor, "runs steps"]:
        """The best loss so far, after each generation."""
        return self.statistics["best_loss"]

    @property
    def feasible(self) -> Bool[Tensor, " runs"]:
        """Whether `best` meets the constraints, and has a finite loss."""
        return self.loss.isfinite()


@torch.no_grad()
def run_search(
    algorithm: Algorithm, loss: Loss, search: Search, monitor: Monitor, advance: Advance | None = None
) -> SearchResult:
    """With `advance`, compiled code does all generations after the first population."""
    candidates = algorithm.first(search)
    if search.start is not None:
        if search.start.shape[1] > candidates.shape[1]:
            raise InputError(f"start has {search.start.shape[1]} points, and this search begins with fewer.")
        candidates[:, : search.start.shape[1]] = search.start
    spent = algorithm.schedule(candidates.shape[1])
    search.generations = len(spent) - 1
    curves: Tensors = {}
    # How many candidates a user's class asks for shows only as it goes.
    is_own = not is_registered(algorithm)
    has_budget = algorithm.evaluations is not None or type(algorithm).schedule is not Algorithm.schedule
    budget = spent[-1] if has_budget else sys.maxsize

    def snapshot() -> Tensors:
        position = {"generation": torch.tensor(search.generation, device="cpu"), "random": search.random.get_state()}
        position |= {"spent": torch.tensor(spent, device="cpu")} if is_own else {}
        return position | prefixed("state.", search.state) | prefixed(CURVE, curves)

    def score_and_tell(candidates: Any) -> None:
        scored: Tensor | int
        before = spent[search.generation - 1] if search.generation else 0
        if is_own:
            candidates = _checked_candidates(candidates, search)
            spent[search.generation] = min(before + candidates.shape[1], budget)
        allowed = spent[search.generation] - before
        if search.parents is None:
            losses = scores_of(loss, candidates, allowed)
            new, scored = losses, min(allowed, candidates.shape[1])
        else:
            losses, new, scored = _score_new(loss, candidates, allowed, *search.parents)
        search.state["scored"] += scored
        _keep_best(search.state, candidates, new)
        # Float32 could make unlike losses equal. An outside class gets it all the same: it may mix them with genes.
        algorithm.tell(search, candidates, losses.to(candidates.dtype) if is_own else losses)
        _record(search, curves, monitor.wants_statistics)
        if stopping:
            stopping.update(curves, search.best[:, None], search.state["scored"][:, None])
        monitor.advance(search.generation, snapshot)

    saved = monitor.begin("search", search.generations)
    # A checkpoint without this count is from before generations were fused, and goes on as it began.
    advance = advance if not saved or "state.scored" in saved else None
    scored = torch.zeros(search.runs, dtype=torch.long, device=candidates.device)
    if saved:
        search.generation = int(saved["generation"])
        search.random.set_state(saved["random"])
        search.state, curves = moved((section("state.", saved), section(CURVE, saved)), candidates.device)
        search.state.setdefault("scored", scored + spent[search.generation])
        spent = saved["spent"].tolist() if "spent" in saved else spent
    stopping = Stopping(algorithm, search) if may_stop(algorithm) else None
    if not saved:
        search.state["scored"] = scored
        score_and_tell(candidates)
        _trim_first_population(algorithm, search.state)
    while search.generation < search.generations and spent[search.generation] < budget:
        if stopping and stopping.is_over():
            break
        if advance:
            first = search.generation + 1
            for name, values in advance(search, spent, monitor.wants_statistics).items():
                _curve(curves, name, values, search)[:, first : search.generation + 1] = values
            if stopping and search.trail:
                stopping.update(curves, *search.trail)
            monitor.advance(search.generation, snapshot)
        else:
            search.generation += 1
            score_and_tell(algorithm.ask(search))
    if stopping:
        search.generation = int(search.state["final.generation"].max())
    monitor.end(snapshot)
    return _result(search, spent[: search.generation + 1], curves)


def _result(search: Search, spent: list[int], curves: Tensors) -> SearchResult:
    final = search.state | section("final.", search.state)
    curves = {name: curve[:, : len(spent)] for name, curve in curves.items()}
    generations = final.get("generation", torch.full_like(final["scored"], search.generation))
    # A stopped run keeps its best loss.
    steps = torch.arange(len(spent), device=generations.device).minimum(generations[:, None])
    history = curves["best_loss"] = curves["best_loss"].gather(1, steps)
    stop = final.get("stop", torch.zeros_like(generations))
    evaluations = torch.tensor(spent, device="cpu")
    return SearchResult(
        final["best"], history[:, -1], spent[-1], evaluations, curves, final["scored"], stop, generations
    )


def _checked_candidates(candidates: Any, search: Search) -> Population:
    """Those of a class from outside the package."""
    shape = list(candidates.shape) if isinstance(candidates, Tensor) else None
    if shape is None or len(shape) != 3 or shape[::2] != [search.runs, search.dim] or not shape[1]:
        raise InputError(
            f"ask must return a tensor of shape [runs, candidates, dim] = [{search.runs}, at least 1, {search.dim}], "
            f"not {shape or type(candidates).__name__}."
        )
    return candidates.nan_to_num(0.0).clamp(search.lower, search.upper) if search.is_box_binding else candidates


def scores_of(loss: Loss, candidates: Tensor, allowed: int) -> Scores:
    """Losses with anything not finite ranked last. Candidates beyond the budget are not scored."""
    runs, count, _ = candidates.shape
    losses = loss(candidates[:, :allowed])
    expected = (runs, min(count, allowed))
    if not isinstance(losses, Tensor) or losses.shape != expected:
        found = list(losses.shape) if isinstance(losses, Tensor) else f"a {type(losses).__name__}"
        raise InputError(f"The loss must return a tensor of shape [runs, population] = {list(expected)}, not {found}.")
    losses = losses if losses.dtype == torch.float64 else losses.float()
    losses = losses.nan_to_num(nan=torch.inf, posinf=torch.inf, neginf=torch.inf)
    return losses if allowed >= count else torch.nn.functional.pad(losses, (0, count - allowed), value=torch.inf)


def _score_new(
    loss: Loss, candidates: Tensor, allowed: int, parents: Tensor, parent_losses: Tensor
) -> tuple[Tensor, Tensor, Int[Tensor, " runs"]]:
    """The losses, those of the changed candidates with +inf for the rest, and how many had changed.

    The changed ones go to the front. A run with fewer than another fills its places with copies.
    """
    is_allowed = torch.arange(candidates.shape[1], device=candidates.device) < allowed
    is_new = (candidates != parents).any(dim=2) & is_allowed
    order = is_new.argsort(dim=1, descending=True, stable=True)[:, : max(1, int(is_new.sum(dim=1).max()))]
    found = scores_of(loss, operators.take(candidates, order), order.shape[1])
    new = found.new_empty(is_new.shape).scatter_(1, order, found).masked_fill_(~is_new, torch.inf)
    return torch.where(is_new | ~is_allowed, new, parent_losses), new, is_new.sum(dim=1)


def _trim_first_population(algorithm: Algorithm, state: Tensors) -> None:
    """Our searches count on `population` candidates. A subclass may begin with more, and the fittest of those stay."""
    is_ours = isinstance(algorithm, tuple(ALGORITHMS.values()))
    if is_ours and "loss" in state and state["loss"].shape[1] > algorithm.population:
        kept = state["loss"].argsort(dim=1, stable=True)[:, : algorithm.population]
        for name in state.keys() & _BY_CANDIDATE:
            state[name] = operators.take(state[name], kept) if state[name].dim() == 3 else state[name].gather(1, kept)


def _keep_best(state: Tensors, candidates: Tensor, losses: Tensor) -> None:
    lowest, index = losses.min(dim=1)
    winner = operators.take(candidates, index[:, None])[:, 0]
    if "best" in state:
        winner = torch.where((lowest < state["best_loss"])[:, None], winner, state["best"])
        lowest = torch.minimum(lowest, state["best_loss"])
    state.update(best=winner, best_loss=lowest)


def _record(search: Search, curves: Tensors, in_detail: bool) -> None:
    values = search.statistics | {"best_loss": search.state["best_loss"]}
    if in_detail and "population" in search.state:
        population, loss = search.state["population"], search.state["loss"]
        values["mean_loss"] = operators.finite_mean(loss)
        values["best_fitness"] = 1 / (operators.TINY + values["best_loss"])
        values["mean_fitness"] = (1 / (operators.TINY + loss)).mean(dim=1)
        values["diversity"] = (population - population.mean(dim=1, keepdim=True)).norm(dim=2).mean(dim=1)
    for name, value in values.items():
        _curve(curves, name, value, search)[:, search.generation] = value


def _curve(curves: Tensors, name: str, like: Tensor, search: Search) -> Float[Tensor, "runs steps"]:
    if name not in curves:
        curves[name] = like.new_full((search.runs, search.generations + 1), torch.nan)
    return curves[name]
