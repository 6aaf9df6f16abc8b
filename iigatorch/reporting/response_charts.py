"""Charts of how a target responds to its drivers, and of the best trade-offs."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from iigatorch.reporting.figures import BLUE, GREY, INK, ORANGE, legend_below, plain_numbers, short

Line = Float[np.ndarray, " places"]
_MOST_POINTS = 300


def draw_importance(axes: Axes, target: str, drivers: Sequence[str], shares: Line, spread: Line) -> None:
    names = [short(name, 24) for name in drivers]
    bars = axes.barh(range(len(names)), shares, color=BLUE, tick_label=names)
    whiskers = axes.errorbar(
        shares, range(len(names)), xerr=[np.minimum(spread, shares), spread], fmt="none", color=INK
    )
    axes.set(xlabel="share of the prediction's variance", title=f"What moves {short(target, 30)}", xlim=(0, None))
    axes.invert_yaxis()
    axes.grid(visible=False, axis="y")
    legend_below(axes, [bars, whiskers], ["total effect", "±1 deviation over runs"])


def draw_curve(axes: Axes, target: str, driver: str, places: np.ndarray, mean: Line, spread: Line) -> None:
    labels = ("mean prediction", "±2 deviations over runs")
    if places.dtype.kind == "U":
        axes.errorbar(range(len(places)), mean, 2 * spread, fmt="none", color=BLUE, alpha=0.5, label=labels[1])
        axes.plot(range(len(places)), mean, "o", color=BLUE, label=labels[0])
        axes.set_xticks(range(len(places)), [short(level, 12) for level in places], rotation=45 * (len(places) > 4))
        axes.margins(x=0.15)
    else:
        axes.plot(places, mean, color=BLUE, label=labels[0])
        axes.fill_between(places, mean - 2 * spread, mean + 2 * spread, color=BLUE, alpha=0.18, lw=0, label=labels[1])
        _numbered(axes)
    axes.set(xlabel=short(driver, 30), ylabel=short(target, 24))
    plain_numbers(axes.yaxis)


def draw_surface(
    axes: Axes, target: str, drivers: Sequence[str], across: Line, up: Line, heights: np.ndarray, rows: np.ndarray
) -> None:
    """`heights` are [up, across], and `rows` the two drivers' values in the table."""
    filled = axes.contourf(across, up, np.ma.masked_invalid(heights), 12, cmap="viridis")
    axes.plot(
        *_sampled(rows).T,
        "o",
        ms=3,
        mfc="white",
        mec=INK,
        mew=0.5,
        clip_on=False,
        label="training rows",
    )
    plain_numbers(axes.figure.colorbar(filled, ax=axes, label=f"mean predicted {short(target, 24)}").ax.yaxis)
    axes.set(xlabel=short(drivers[0], 30), ylabel=short(drivers[1], 30))
    axes.grid(visible=False)
    _numbered(axes)
    plain_numbers(axes.yaxis)
    legend_below(axes)


def draw_front(
    axes: Axes, names: Sequence[str], front: np.ndarray, margins: np.ndarray, rows: np.ndarray | None
) -> None:
    """Of two objectives, each a column."""
    if rows is not None:
        axes.plot(*_sampled(rows).T, "o", color=GREY, ms=3, label="training rows")
    axes.errorbar(
        front[:, 0], front[:, 1], margins[:, 1], margins[:, 0], fmt="none", color=ORANGE, alpha=0.25, label="95% ranges"
    )
    axes.plot(*front.T, "o", color=ORANGE, ms=4, label="best trade-offs")
    axes.set(xlabel=short(names[0], 30), ylabel=short(names[1], 30))
    _numbered(axes)
    plain_numbers(axes.yaxis)
    legend_below(axes)


def draw_optimum(
    axes: Axes, target: str, driver: str, rows: np.ndarray | None, best: tuple[float, float], margin: float
) -> None:
    """`rows` are the driver's and the target's values in the table."""
    if rows is not None:
        axes.plot(*_sampled(rows).T, "o", color=GREY, ms=3, label="training rows")
    axes.errorbar(*best, margin, fmt="o", color=ORANGE, capsize=3, label="the optimum, with its 95% range")
    axes.set(xlabel=short(driver, 30), ylabel=short(target, 24))
    _numbered(axes)
    plain_numbers(axes.yaxis)


def _sampled(rows: np.ndarray) -> np.ndarray:
    return rows[:: -(-len(rows) // _MOST_POINTS)]


def _numbered(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(5))
    plain_numbers(axes.xaxis)
