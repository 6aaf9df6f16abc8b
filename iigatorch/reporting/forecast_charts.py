"""The charts of a forecast: its fan, its parts and its scenarios."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from iigatorch.reporting.figures import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    chart,
    log_scale,
    plain_numbers,
    short,
    time_axis,
)

_PART_COLOURS = {"seasons": PALETTE[2], "holidays": PALETTE[3], "drivers": PALETTE[4]}


@dataclass(frozen=True)
class Fan:
    title: str
    times: np.ndarray
    history: np.ndarray
    is_odd: np.ndarray
    """Which of the history's periods were discounted."""
    future_times: np.ndarray
    forecast: pd.DataFrame
    """The column `forecast`, and a `lo_` and a `hi_` column for each level."""
    unit: str

    @property
    def shown(self) -> slice:
        return slice(-shown_history(len(self.forecast)), None)


def shown_history(horizon: int) -> int:
    """A long history would squeeze the forecast into the margin."""
    return max(48, min(6 * horizon, 365 + 2 * horizon))


def fan_chart(fans: Sequence[Fan]) -> Figure:
    with chart(len(fans), height=3.8 if len(fans) == 1 else 2.3) as (figure, panels):
        for axes, fan in zip(panels, fans, strict=True):
            _history(axes, fan, ticks=8 if len(fans) == 1 else 5)
            _forecast(axes, fan, BLUE, "forecast")
            levels = sorted((name[3:] for name in fan.forecast if name.startswith("lo_")), key=float)
            for rank, level in reversed(list(enumerate(levels))):
                shade = 0.62 + 0.3 * (rank + 1) / (len(levels) + 0.3)
                colour = tuple(shade + (1 - shade) * part for part in (0.12, 0.44, 0.70))
                _range(axes, fan, level, color=colour, label=f"{level}% range")
        _legend(figure, panels)
    return figure


def scenario_chart(fans: Mapping[str, Fan]) -> Figure:
    """Forecasts of one history, each with its first range."""
    with chart(height=3.8) as (figure, (axes,)):
        _history(axes, next(iter(fans.values())), ticks=8)
        for (name, fan), colour in zip(fans.items(), cycle(PALETTE)):
            # A label that starts with an underscore would be left out of the legend.
            _forecast(axes, fan, colour, f" {short(name, 24)}")
            for level in [name[3:] for name in fan.forecast if name.startswith("lo_")][:1]:
                _range(axes, fan, level, color=colour, alpha=0.15)
        _legend(figure, [axes])
    return figure


def backtest_chart(fan: Fan, paths: Sequence[tuple[np.ndarray, np.ndarray]]) -> Figure:
    """Each past forecast is given as places in the history, and its values there."""
    first = min(places[0] for places, _ in paths)
    shown = slice(max(0, first - (len(fan.history) - first) // 2), None)
    with chart(height=3.0) as (figure, (axes,)):
        axes.plot(fan.times[shown], fan.history[shown], color=INK, lw=1.4, label="what happened")
        for places, values in paths:
            marker = "o" if len(places) < 20 else None
            axes.plot(
                fan.times[places], values, color=BLUE, lw=1.1, alpha=0.7, marker=marker, ms=3, label="past forecasts"
            )
        axes.set_title("Forecasts from earlier points, against what happened")
        time_axis(axes, fan.times)
        plain_numbers(axes.yaxis, fan.unit)
        _legend(figure, [axes])
    return figure


def parts_chart(times: np.ndarray, parts: pd.DataFrame, unit: str) -> Figure:
    """The first column is the trend. The others are stacked, and add up to the gap between it and the forecast."""
    trend, others = parts.iloc[:, 0], parts.iloc[:, 1:]
    with chart(2, height=2.1, columns=1) as (figure, (above, below)):
        marker = "o" if len(times) < 20 else None
        above.plot(times, parts.sum(axis=1), color=BLUE, lw=1.8, marker=marker, ms=3.5, label="forecast")
        above.plot(times, trend, color=GREY, lw=1.8, ls="--", marker=marker, ms=3.5, label="trend")
        above.set_title("The forecast and its trend")
        below.sharex(above)
        gaps = np.diff(times)
        width, ends = 0.8 * gaps[gaps > 0 * gaps].min() if len(gaps) else 0.8, np.zeros((2, len(times)))
        for name, values in others.items():
            base = np.where(values > 0, *ends)
            below.bar(times, values, width, bottom=base, color=_PART_COLOURS[name], label=name, lw=0)
            ends += values.clip(lower=0), values.clip(upper=0)
        below.use_sticky_edges = False
        below.axhline(0, color=GREY, lw=1)
        below.set_title("What is added to the trend")
        for axes in (above, below):
            time_axis(axes, times)
            plain_numbers(axes.yaxis, unit)
        _legend(figure, [above, below])
    return figure


def _history(axes: Axes, fan: Fan, ticks: int) -> None:
    times, values, is_odd = fan.times[fan.shown], fan.history[fan.shown], fan.is_odd[fan.shown]
    # A value between two gaps has no line.
    is_alone = ~np.convolve(np.isfinite(values), [1, 0, 1])[1:-1].astype(bool)
    axes.plot(times, values, color=INK, lw=1.4 if len(times) < 200 else 0.8, label="history")
    axes.plot(times[is_alone], values[is_alone], ".", color=INK, ms=3)
    if is_odd.any():
        axes.plot(times[is_odd], values[is_odd], "o", mfc="none", mec=ORANGE, mew=1.6, ms=8, label="odd, discounted")
    axes.set_title(short(fan.title))
    time_axis(axes, times, ticks)
    plain_numbers(axes.yaxis, fan.unit)


def _forecast(axes: Axes, fan: Fan, colour: str, label: str) -> None:
    times, values = _joined(fan, "forecast")
    marker, width = "o" if len(times) < 20 else None, 1.8 if len(times) < 100 else 1.0
    axes.plot(times, values, color=colour, lw=width, marker=marker, ms=3.5, markevery=slice(1, None), label=label)


def _range(axes: Axes, fan: Fan, level: str, **style: object) -> None:
    (times, low), (_, high) = _joined(fan, f"lo_{level}"), _joined(fan, f"hi_{level}")
    axes.fill_between(times, low, high, lw=0, zorder=0.4, **style)  # type: ignore[arg-type]


def _joined(fan: Fan, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Starting from the last value of the history."""
    return np.concatenate([fan.times[-1:], fan.future_times]), np.r_[fan.history[-1:], fan.forecast[column]]


def _legend(figure: Figure, panels: Sequence[Axes]) -> None:
    entries = {label: line for axes in panels for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5)


def loss_chart(curves: Mapping[str, np.ndarray]) -> Figure:
    """One loss curve for each kind of step, such as generations and epochs."""
    with chart(len(curves), height=2.5) as (figure, panels):
        for axes, (step, curve) in zip(panels, curves.items(), strict=True):
            axes.plot(curve, "o-", color=BLUE, ms=3)
            axes.set(xlabel=step, title=f"Loss by {step}")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            log_scale(axes)
    return figure
