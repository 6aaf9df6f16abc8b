"""What a forecast's report says about the drivers."""

from collections.abc import Sequence

import pandas as pd

from iigatorch.core.errors import listing
from iigatorch.core.formats import Amounts, number, sensible_step
from iigatorch.evaluation.effects import CLEAR_DEVIATIONS
from iigatorch.reporting.report import Section

_CAUTION = "These are patterns in the history, and prove no cause."
# Among many series, one in twenty shows an effect by chance, and half of those in each direction.
_CLEAR_SHARE = 0.15


def effects_section(amounts: Amounts, target: str, effects: pd.DataFrame, alike: Sequence[str]) -> Section:
    """`alike` are the drivers that move together."""
    clear, rows = effects[effects["direction"] != "unclear"], []
    for row in clear.itertuples():
        step = sensible_step(row.effect, margin := CLEAR_DEVIATIONS * row.effect_std)
        rows.append(
            [row.driver, number(row.typical_change), amounts.difference(row.effect, step), amounts(margin, step)]
        )
    shown = pd.DataFrame(rows, columns=["Driver", "Rising by", f"Moves {target} by", "Give or take"])
    notes = [*_gradual(amounts, clear), *_unclear(effects["driver"][effects["direction"] == "unclear"])]
    if len(alike) > 1:
        notes.insert(0, f"These move together, so their effects cannot be told apart: {listing(alike, 12)}.")
    return _section(shown, notes)


def many_effects_section(amounts: Amounts, target: str, effects: pd.DataFrame) -> Section:
    """For a table with each series' effects."""
    groups = effects.groupby("driver", sort=False)
    counts = _directions(effects)
    counts = counts.loc[counts.max(axis=1).sort_values(ascending=False, kind="stable").index]
    is_clear = counts.index.isin(clear_drivers(effects))
    shown = pd.DataFrame({
        f"Moves {target} per unit, in the median series": groups["per_unit"].median().map(amounts.difference),
        "Series that rise with it": counts["up"],
        "Series that fall": counts["down"],
    }).loc[counts.index[is_clear]]  # fmt: skip
    medians = groups.median(numeric_only=True).loc[counts.index[is_clear]].reset_index()
    notes = [*_gradual(amounts, medians), *_unclear(counts.index[~is_clear])]
    return _section(shown.rename_axis("Driver").reset_index(), notes)


def clear_drivers(effects: pd.DataFrame) -> list[str]:
    """Of one series, or of enough of many in the same direction."""
    counts = _directions(effects)
    return list(counts.index[counts.max(axis=1) >= _CLEAR_SHARE * effects["driver"].value_counts().max()])


def _directions(effects: pd.DataFrame) -> pd.DataFrame:
    """For each driver, the series that go up and down with it."""
    return pd.DataFrame({way: (effects["direction"] == way).groupby(effects["driver"]).sum() for way in ("up", "down")})


def _gradual(amounts: Amounts, effects: pd.DataFrame) -> list[str]:
    """Of those that take more than a period to arrive."""
    return [
        f'"{row.driver}" acts over time: of its effect of {amounts.difference(row.effect)}, '
        f"{amounts.difference(row.immediate)} comes at once, and nine tenths within {row.periods:.0f} more periods."
        for row in effects.itertuples()
        if getattr(row, "periods", 0) > 1
    ]


def _unclear(drivers: Sequence[str]) -> list[str]:
    return [f"No clear effect of its own: {listing(drivers, 12)}."] if len(drivers) else []


def _section(shown: pd.DataFrame, notes: list[str]) -> Section:
    if not len(shown):
        return Section("Drivers", notes)
    return Section("Drivers that matter", [*notes, _CAUTION], [shown])
