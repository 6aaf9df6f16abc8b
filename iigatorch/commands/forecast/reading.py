"""How the file was read: the receipt, `reading.csv` and `history.csv`."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from iigatorch.core.formats import Amounts, counted
from iigatorch.forecasting.data.panel import Panel
from iigatorch.reporting.exports import csv_lines, to_csv, with_byte_order_mark
from iigatorch.series.account import HISTORY, USED, Account
from iigatorch.series.times import labels


def receipt_and_files(panel: Panel, account: Account) -> tuple[str, dict[str, bytes]]:
    table = account.table()
    table["amount"] = _rounded(table["amount"])
    return _receipt(panel, table), {"reading.csv": to_csv(table), "history.csv": _history(panel)}


def _rounded(sums: Iterable[float]) -> list[float]:
    """Without the last bits that adding leaves."""
    return [float(f"{value:.14g}") for value in sums]


def _receipt(panel: Panel, reading: pd.DataFrame) -> str:
    """As in: 18,412 rows, 3 products, 2021-01 to 2023-12, 1,887,000 in all; 2 rows left out"""
    is_used, name = reading["fate"] == USED, " ".join(panel.series_names)
    parts = [counted(reading["rows"][is_used].sum(), "row")]
    if panel.series_names:
        is_a_noun = re.fullmatch(r"(?i)product|item|article|store|shop|region|customer|brand|channel|firm", name)
        parts.append(counted(len(panel), name.lower() if is_a_noun else "series"))
    ends = panel.calendar.times(np.array([panel.first_ordinal, panel.next_ordinals.max() - panel.calendar.step]))
    parts.append(" to ".join(labels(ends)))
    if not panel.is_rate:
        amount = reading["amount"][reading["reason"] == HISTORY.reason].sum()
        parts.append(f"{Amounts(panel.unit)(amount, 1 if abs(amount) >= 1000 else None)} in all")
    left_out = reading["rows"][~is_used].sum()
    return ", ".join(parts) + (f"; {counted(left_out, 'row')} left out, as reading.csv explains." if left_out else ".")


def _history(panel: Panel) -> bytes:
    """A catalogue has millions of rows but few distinct names, times and values, so each is written out only once."""
    owners = np.arange(len(panel)).repeat(panel.lengths)
    steps = np.arange(len(owners)) - panel.lengths.cumsum()[owners]
    values, distinct_values = pd.factorize(panel.values[panel.extents[owners, 1] + steps, 0], use_na_sentinel=False)
    periods, ordinals = pd.factorize(panel.ordinals(owners, steps))
    keys = panel.labelled(pd.DataFrame(index=range(len(panel))), np.arange(len(panel)))
    times = pd.DataFrame(panel.time.write(panel.calendar.times(ordinals)))
    actual = pd.DataFrame({"actual": _rounded(distinct_values)})
    names, moments, numbers = (np.array(csv_lines(part), dtype=object) for part in (keys, times, actual))
    lines = [to_csv(panel.labelled(actual[:0], owners[:0], steps[:0])).decode("utf-8-sig")]
    for owner, rows in enumerate(np.split(np.arange(len(owners)), panel.lengths.cumsum()[:-1])):
        rows = (
            rows[panel.occurrences(owner, steps[rows]) > 0] if panel.closed is not None or panel.calendar.zone else rows
        )
        start = f"{names[owner]}," if panel.series_names else ""
        lines.append(start + f"\r\n{start}".join(moments[periods[rows]] + "," + numbers[values[rows]]) + "\r\n")
    return with_byte_order_mark("".join(lines))
