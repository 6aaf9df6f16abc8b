"""How the file was read: the receipt, `reading.csv` and `history.csv`."""

import io
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from iigatorch.core.formats import Amounts, counted
from iigatorch.forecasting.data.panel import Panel
from iigatorch.reporting.exports import byte_order_mark, csv_lines, to_csv
from iigatorch.series.rows.account import HISTORY, USED
from iigatorch.series.time.values import labels


def receipt_and_files(panel: Panel, account: pd.DataFrame) -> tuple[str, dict[str, bytes]]:
    """`account` is the table of an `Account`."""
    table = account.assign(amount=_rounded(account["amount"]))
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
    calendar, every = panel.calendar, np.arange(len(panel))
    starts = calendar.positions(panel.next_ordinals, panel.first_ordinal) - panel.lengths
    ordinals = panel.first_ordinal + calendar.step * np.arange((starts + panel.lengths).max())
    values, distinct_values = pd.factorize(panel.values[:, 0], use_na_sentinel=False)
    keys = panel.labelled(pd.DataFrame(index=every), every)
    times = pd.DataFrame(panel.time.write(calendar.times(ordinals)))
    actual = pd.DataFrame({"actual": _rounded(distinct_values)})
    names, moments, numbers = (np.array(csv_lines(part), dtype=object) for part in (keys, times, actual))
    header = to_csv(panel.labelled(actual[:0], every[:0], every[:0])).decode("utf-8-sig")
    # Names and times decide whether the text is ASCII, and so whether it needs a byte order mark.
    text = io.BytesIO()
    text.write(byte_order_mark("".join([header, *names, *moments])) + header.encode())
    for owner, length in enumerate(panel.lengths.tolist()):
        rows = np.arange(length)
        if panel.closed is not None or calendar.zone:
            rows = rows[panel.occurrences(owner, rows - length) > 0]
        start = f"{names[owner]}," if panel.series_names else ""
        lines = moments[starts[owner] + rows] + "," + numbers[values[panel.extents[owner, 0] + rows]]
        text.write((start + f"\r\n{start}".join(lines) + "\r\n").encode())
    return text.getvalue()
