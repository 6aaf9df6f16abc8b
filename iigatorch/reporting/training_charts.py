"""Charts of methods and of the searches behind them."""

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from iigatorch.reporting.curves import TrainingCurves, held
from iigatorch.reporting.figures import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    chart,
    estimate_margins,
    legend_below,
    log_scale,
    plain_numbers,
    short,
    time_axis,
)

ByRow = Float[np.ndarray, " rows"]
_MOST_POINTS, _MOST_LABELLED_CELLS = 1500, 200
_PARTS = {"train": "training", "test": "test"}


def fit_chart(
    target: str,
    actual: Float[np.ndarray, " rows"],
    predicted: Float[np.ndarray, "runs rows"],
    test: Bool[np.ndarray, " rows"],
    times: np.ndarray | None,
    scatter: Mapping[str, tuple[ByRow, ByRow]],
) -> Figure:
    """Predicted against actual, and both over time where each row has its own time."""
    with chart(1 if times is None else 2, height=3.9) as (figure, panels):
        draw_scatter(panels[-1], target, scatter)
        if times is not None:
            shown = _thinned(len(actual))
            axes, times, actual, predicted, test = (
                panels[0],
                times[shown],
                actual[shown],
                predicted[:, shown],
                test[shown],
            )
            axes.fill_between(
                times,
                predicted.min(axis=0),
                predicted.max(axis=0),
                color=BLUE,
                alpha=0.18,
                lw=0,
                label="range of the runs",
            )
            axes.plot(times, predicted.mean(axis=0), color=BLUE, label="predicted")
            _points(axes, times, actual, test)
            axes.set_title(short(target))
            axes.margins(y=0.12)
            time_axis(axes, times, ticks=6)
            plain_numbers(axes.yaxis)
            legend_below(axes)
        estimate_margins(figure)
    return figure


def draw_scatter(axes: Axes, target: str, parts: Mapping[str, tuple[ByRow, ByRow]]) -> None:
    """Each part's actual and predicted values, under its label."""
    ends = np.quantile(np.concatenate([actual for actual, _ in parts.values()]), [0, 1])
    axes.plot(ends, ends, color=GREY, lw=1)
    for (label, (actual, predicted)), colour, size in zip(parts.items(), (INK, ORANGE), (0.7, 1), strict=False):
        shown = _thinned(len(actual))
        axes.plot(
            actual[shown], predicted[shown], "o", color=colour, ms=size * (5 if len(actual) < 100 else 2.5), label=label
        )
    axes.set(
        xlabel=f"actual {short(target, 36)}", ylabel=f"predicted {short(target, 24)}", title="Predicted against actual"
    )
    axes.xaxis.set_major_locator(MaxNLocator(5))
    plain_numbers(axes.xaxis)
    plain_numbers(axes.yaxis)
    legend_below(axes)


def draw_samples(axes: Axes, target: str, part: str, actual: ByRow, predicted: ByRow) -> None:
    shown, size = _thinned(len(actual)), 4 * (len(actual) <= 100)
    samples = np.arange(1, len(actual) + 1)[shown]
    axes.plot(samples, actual[shown], "o-", color=INK, ms=size, lw=1, label="actual")
    axes.plot(samples, predicted[shown], "s-", color=ORANGE, ms=size, mfc="none", lw=1, label="predicted")
    axes.set(xlabel="sample", ylabel=short(target, 36), title=f"The {_PARTS[part]} rows")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    plain_numbers(axes.yaxis)
    legend_below(axes)


def draw_errors(axes: Axes, target: str, errors: Mapping[str, ByRow]) -> None:
    edges = np.histogram_bin_edges(np.concatenate(list(errors.values())), 20)
    below = np.zeros(len(edges) - 1)
    for (part, values), colour in zip(errors.items(), (BLUE, ORANGE), strict=False):
        above = below + np.histogram(values, edges)[0]
        axes.stairs(above, edges, baseline=below, fill=True, color=colour, label=_PARTS[part])
        below = above
    axes.axvline(0, color=INK, lw=1)
    axes.set(xlabel=f"predicted − actual {short(target, 30)}", ylabel="rows", title="Errors")
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    plain_numbers(axes.xaxis)
    legend_below(axes)


def draw_inclusion(axes: Axes, shares: Mapping[str, float]) -> None:
    axes.barh(range(len(shares)), list(shares.values()), color=BLUE, tick_label=[short(name, 24) for name in shares])
    axes.set(xlim=(0, 1), xlabel="share of the population", title="Inputs that the population chose")
    axes.tick_params(axis="y", labelsize=min(9.5, 190 / len(shares)))
    axes.invert_yaxis()


def curves_chart(methods: Mapping[str, TrainingCurves], by_fitness: bool = False) -> Figure:
    """The median and the middle half of the runs, through the search and then the fine-tuning."""
    with chart(2, height=3.3 + 0.2 * (len(methods) // 4)) as (figure, (searching, tuning)):
        draw_search(searching, methods, by_fitness, has_legend=False)
        draw_tuning(tuning, methods, has_legend=False)
        figure.legend(*_legend(tuning, methods), loc="outside lower center", ncols=4, fontsize=8)
    return figure


def draw_search(axes: Axes, methods: Mapping[str, TrainingCurves], by_fitness: bool, has_legend: bool = True) -> None:
    is_signed = _has_negative_losses(methods)
    by_fitness &= not is_signed
    for curves, colour in zip(methods.values(), cycle(PALETTE)):
        best = held(curves.best_loss)
        steps = np.arange(best.shape[1]) if by_fitness else curves.evaluations.numpy()
        _band(axes, steps, 1 / (1e-30 + best) if by_fitness else best, colour)
    is_halved = next(iter(methods.values())).loss_name == "mean squared error"
    if by_fitness:
        axes.set(xlabel="generation", ylabel="best fitness, 1/E" + ", E = MSE/2" * is_halved, title="Search")
        axes.yaxis.set_major_formatter("{x:,.6g}")
    else:
        axes.set(xlabel="loss evaluations", ylabel="best loss E" + " = MSE/2" * is_halved, title="Search")
        if not is_signed:
            log_scale(axes)
    if has_legend:
        legend_below(axes, *_legend(axes, methods))


def draw_tuning(axes: Axes, methods: Mapping[str, TrainingCurves], has_legend: bool = True) -> None:
    for curves, colour in zip(methods.values(), cycle(PALETTE)):
        loss = held(curves.tuning_loss)
        _band(axes, np.arange(loss.shape[1]), loss, colour)
    name = next(iter(methods.values())).loss_name
    axes.set(xlabel="epoch", ylabel=name + ", scaled" * (name != "cross-entropy"), title="Fine-tuning")
    if not _has_negative_losses(methods):
        log_scale(axes)
    if has_legend:
        legend_below(axes, *_legend(axes, methods))


def box_chart(panels: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    """For each titled quantity, one box for each method."""
    most = max(map(len, panels.values()))
    with chart(len(panels), height=1.0 + 0.28 * most) as (figure, all_axes):
        for axes, (title, samples) in zip(all_axes, panels.items(), strict=True):
            draw_boxes(axes, title, samples)
    return figure


def draw_boxes(axes: Axes, title: str, samples: Mapping[str, np.ndarray]) -> None:
    finite = [values[np.isfinite(values)] for values in samples.values()]
    axes.boxplot(
        finite, orientation="horizontal", tick_labels=_names(samples), widths=0.6,
        medianprops={"color": ORANGE, "lw": 2}, flierprops={"ms": 3},
    )  # fmt: skip
    axes.invert_yaxis()
    axes.set_xlabel(title)
    medians = [np.median(values) for values in finite if len(values)]
    if medians and min(medians) > 0 and max(medians) > 30 * min(medians):
        axes.set_xscale("log")
        axes.minorticks_off()
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4))
    plain_numbers(axes.xaxis)


def points_chart(title: str, labels: list[str], lines: Mapping[str, np.ndarray]) -> Figure:
    """A few named values at each of a few labelled places."""
    with chart(height=3.2) as (figure, (axes,)):
        for (name, values), colour in zip(lines.items(), PALETTE, strict=False):
            axes.plot(labels, values, "o-", color=colour, label=name, ms=4, lw=1.2)
        axes.set_title(title)
        plain_numbers(axes.yaxis)
        legend_below(axes)
    return figure


def draw_heat_map(axes: Axes, title: str, values: Any, is_starred: Bool[np.ndarray, "rows columns"]) -> None:
    """Of a DataFrame. Darker is lower, and a failed job leaves its cell empty."""
    losses = values.to_numpy(float)
    # By rank, so that one wild loss does not wash out the others.
    darkness = np.where(np.isfinite(losses), (losses[..., None] <= losses.ravel()).mean(axis=2), np.nan)
    axes.imshow(darkness, cmap="Blues", vmin=-0.1, vmax=1.1, aspect="auto", origin="lower")
    for row, column in np.argwhere(np.isfinite(losses)) if values.size <= _MOST_LABELLED_CELLS else ():
        colour, size = "white" if darkness[row, column] > 0.6 else INK, min(9, 50 / values.shape[1])
        label = f"{losses[row, column]:.3g}" + "*" * bool(is_starred[row, column])
        axes.text(column, row, label, ha="center", va="center", color=colour, size=size)
    axes.set_xticks(range(values.shape[1]), [short(value, 14) for value in values.columns])
    axes.set_yticks(range(len(values)), [short(value, 14) for value in values.index])
    axes.set(xlabel=short(values.columns.name), ylabel=short(values.index.name, 36), title=title)
    axes.grid(visible=False)


def trials_chart(measure: str, losses: ByRow, values: Mapping[str, np.ndarray], logarithmic: Iterable[str]) -> Figure:
    """The loss of each trial in turn, and against each key. A failed trial's is NaN, and so is not drawn."""
    with chart(1 + len(values), height=2.8, columns=3) as (figure, (in_turn, *panels)):
        trials = np.arange(1, len(losses) + 1)
        in_turn.plot(trials, losses, "o", color=BLUE, ms=3)
        in_turn.step(trials, np.fmin.accumulate(losses), color=ORANGE, where="post")
        in_turn.set(xlabel="trial", ylabel=measure, title="The best so far")
        in_turn.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        if 0 < 10 * np.nanmin(losses) < np.nanmax(losses):
            log_scale(in_turn)
        best = int(np.nanargmin(losses))
        for axes, (key, own) in zip(panels, values.items(), strict=True):
            places = own if own.dtype.kind in "iuf" else np.array([short(str(value), 14) for value in own])
            axes.sharey(in_turn)
            axes.plot(places, losses, "o", color=BLUE, ms=3)
            axes.plot(places[best], losses[best], "o", color=ORANGE, ms=6)
            axes.set_xlabel(short(key, 30))
            if key in logarithmic:
                axes.set_xscale("log")
                axes.xaxis.set_major_formatter("{x:g}")
                axes.minorticks_off()
    return figure


def draw_confusion(axes: Axes, title: str, classes: list[str], counts: Int[np.ndarray, "actual predicted"]) -> None:
    """Shaded by each actual class's shares, so that a rare class can be read too."""
    shares = counts / counts.sum(axis=1, keepdims=True).clip(min=1)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1.1, aspect="auto")
    for row, column in np.ndindex(counts.shape) if counts.size <= _MOST_LABELLED_CELLS else ():
        colour = "white" if shares[row, column] > 0.6 else INK
        axes.text(
            column,
            row,
            str(counts[row, column]),
            ha="center",
            va="center",
            color=colour,
            size=min(10, 70 / len(counts)),
        )
    names = [short(name, 14) for name in classes]
    axes.set_xticks(range(len(names)), names, rotation=90 * (len(names) > 5))
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel="predicted", ylabel="actual", title=title)
    axes.grid(visible=False)


def _has_negative_losses(methods: Mapping[str, TrainingCurves]) -> bool:
    """As a user's own loss may."""
    return any(bool((curves.tuning_loss < 0).any()) for curves in methods.values())


def _thinned(rows: int) -> slice:
    return slice(None, None, -(-rows // _MOST_POINTS))


def _names(methods: Iterable[str]) -> list[str]:
    return [short(name, 24) for name in methods]


def _legend(axes: Axes, methods: Mapping[str, TrainingCurves]) -> tuple[list[Any], list[str]]:
    return [*axes.lines, axes.collections[0]], [*(name or "median" for name in _names(methods)), "middle half of runs"]


def _points(axes: Axes, x: np.ndarray, y: ByRow, test: Bool[np.ndarray, " rows"]) -> None:
    size = 5 if len(x) < 100 else 2.5
    axes.plot(x[~test], y[~test], "o", color=INK, ms=size * 0.7, label="actual, training")
    axes.plot(x[test], y[test], "o", color=ORANGE, ms=size, label="actual, test")


def _band(axes: Axes, steps: np.ndarray, values: Float[np.ndarray, "runs steps"], colour: str) -> None:
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="nearest")
    axes.fill_between(steps, low, high, color=colour, alpha=0.18, lw=0)
    axes.plot(steps, median, color=colour, marker="o" if len(steps) == 1 else None, ms=4)
