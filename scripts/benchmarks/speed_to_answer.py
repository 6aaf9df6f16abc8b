"""How soon one run reaches the median final loss of a peer. `speed.py` calls this."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from timing import fastest
from torch import Tensor

from iigatorch import train
from iigatorch.finetune import LM
from iigatorch.reporting.figures import GREY, PALETTE, chart, log_scale, to_png
from iigatorch.training import Fit

SEEDS = range(11)
# A run that needs more has not reached the answer.
_MOST_EVALUATIONS, _MOST_EPOCHS = 30_000, 300
# Below this, a loss is the rounding of a fit that goes through every row.
_EXACT_FIT = 1e-30
_BUDGETS = (100, 300, 1000, 3000, 10_000)


def _milliseconds(work: Callable[[], object]) -> float:
    return 1000 * fastest(work, 3, seconds=0.2)


def _search(X: Tensor, y: Tensor, name: str, seed: int, evaluations: int) -> Fit:
    return train(X, y, optimizer=name, finetune="none", runs=1, seed=seed, evaluations=evaluations, device=X.device)


def search_time(X: Tensor, y: Tensor, answer: float) -> float:
    """The median over seeds. CMA-ES takes the same path whatever its budget, so each run is timed up to its answer."""

    def of_seed(seed: int) -> float:
        for budget in (3000, _MOST_EVALUATIONS):
            found = _search(X, y, "cmaes", seed, budget).search
            if len(reached := found.spent[found.history[0].cpu() <= answer]):
                return _milliseconds(lambda: _search(X, y, "cmaes", seed, int(reached[0])))
        return np.inf

    return float(np.median([of_seed(seed) for seed in SEEDS]))


def lm_time(X: Tensor, y: Tensor, answer: float) -> float:
    answer = max(answer, _EXACT_FIT)

    def of_seed(seed: int) -> float:
        def work() -> Fit:
            tuner = LM(goal=answer, epochs=_MOST_EPOCHS)
            return train(X, y, optimizer="none", finetune=tuner, runs=1, seed=seed, device=X.device)

        return _milliseconds(work) if work().loss <= answer else np.inf

    return float(np.median([of_seed(seed) for seed in SEEDS]))


def curves(X: Tensor, y: Tensor) -> dict[str, np.ndarray]:
    """For each search, (milliseconds, median loss) at several budgets."""

    def point(name: str, budget: int) -> tuple[float, float]:
        losses = [_search(X, y, name, seed, budget).search.loss.item() for seed in SEEDS[:5]]
        return _milliseconds(lambda: _search(X, y, name, 0, budget)), float(np.median(losses))

    return {name: np.array([point(name, budget) for budget in _BUDGETS]) for name in ("cmaes", "pso", "iiga")}


def draw(found: dict[int, tuple[dict[str, np.ndarray], pd.DataFrame]], path: str) -> None:
    """By rows: our curves, and each peer's time and final loss."""
    with chart(len(found), height=3.3, columns=3) as (figure, panels):
        for axes, (rows, (ours, peers)) in zip(panels, found.items(), strict=True):
            for (name, points), colour in zip(ours.items(), PALETTE, strict=False):
                axes.plot(*points.T, "o-", ms=3, color=colour, label=name)
            for (name, peer), marker in zip(peers.iterrows(), "s^Dv", strict=False):
                axes.plot(peer["ms per run"], peer["median loss"], marker, color=GREY, label=name)
            axes.set(title=f"{rows:,} rows", xlabel="ms for one run", xscale="log")
            axes.xaxis.set_major_formatter("{x:,.0f}")
            log_scale(axes)
        panels[0].set_ylabel("median loss")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=7, columnspacing=0.8)
    with open(path, "wb") as file:
        file.write(to_png(figure, dpi=110))
