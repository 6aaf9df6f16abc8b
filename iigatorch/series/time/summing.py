"""Orders, or short periods, summed into longer ones."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from iigatorch.core.errors import ChoiceNeeded, InputError, listing, note, warn
from iigatorch.series.request import Frequency
from iigatorch.series.time.calendar import DAY, HOUR
from iigatorch.series.time.inference import closed_slots
from iigatorch.series.time.values import YEARS, axis_values, labels
from iigatorch.tables.frames import as_labels
from iigatorch.tables.writing.locales import ways_to_read

STEPS: dict[Frequency, int] = {"hour": HOUR, "day": 1, "week": 7, "month": 1, "quarter": 3, "year": 1}
"""In the units of each frequency's calendar."""
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
# 1970 began on a Thursday, and weeks begin on Monday.
_THURSDAY = 3
# With at least this share of the gaps alike, rows are regular, and any longer gap at an end is missing data.
_REGULAR = 0.9
# Otherwise a gap at an end is missing data if it is longer than this quantile of the gaps.
_LONG_GAP = 0.99


def period_numbers(times: pd.Series, frequency: Frequency) -> Int[np.ndarray, " rows"]:
    """Whole periods since 1970, by the user's own clock."""
    seconds = _seconds(times, frequency)
    if frequency in _MONTHS:
        # Months are slow to find, and there are few distinct days.
        days = seconds // DAY
        span = np.arange(days.min(), days.max() + 1).astype("datetime64[D]")
        return (span.astype("datetime64[M]").astype(np.int64) // _MONTHS[frequency])[days - days.min()]
    if frequency == "week":
        return (seconds // DAY + _THURSDAY) // 7
    return seconds // (HOUR if frequency == "hour" else DAY)


def period_times(numbers: Int[np.ndarray, " periods"], frequency: Frequency) -> pd.Series:
    """Years as numbers, months and quarters as Periods, and shorter ones as their starts."""
    if frequency == "year":
        return pd.Series(1970 + numbers)
    starts = pd.Series(_starts(numbers, frequency).astype("datetime64[s]").astype("datetime64[us]"))
    return starts.dt.to_period(frequency[0].upper()) if frequency in _MONTHS else starts


def partial_ends(
    times: pd.Series, numbers: Int[np.ndarray, " rows"], frequency: Frequency
) -> tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """The rows of the first period and of the last, each if the data covers that period only in part."""
    seconds = _seconds(times, frequency)
    resolution = {"hour": 60, "day": HOUR}.get(frequency, DAY)
    slots = np.unique(pd.unique(seconds // resolution))
    _check_resolution(slots * resolution, frequency)
    first, last = numbers.min(), numbers.max()
    edges = _starts(np.array([first, last + 1]), frequency) // resolution
    # Time counts only while the business is open: a month that ends on a Sunday is whole without it.
    closed = np.zeros(7 * DAY // resolution, dtype=bool)
    if frequency != "hour" and len(slots) > 1 and np.median(np.diff(slots)) * resolution <= 7 * DAY:
        closed = closed_slots(slots, DAY // resolution)
    opened = np.r_[0, (~closed).cumsum()]

    def open_time(slot: np.ndarray) -> np.ndarray:
        return slot // len(closed) * opened[-1] + opened[slot % len(closed)]

    gaps = np.diff(open_time(slots))
    if not len(gaps):
        return np.zeros_like(numbers, dtype=bool), np.zeros_like(numbers, dtype=bool)
    usual = np.median(gaps)
    longest = usual if np.mean(gaps == usual) >= _REGULAR else np.quantile(gaps, _LONG_GAP, method="higher")
    before, after = open_time(slots[0]) - open_time(edges[0]) + 1, open_time(edges[1]) - open_time(slots[-1])
    is_partial = np.array([before, after]) > longest
    if is_partial.any():
        names = labels(period_times(np.unique(np.array([first, last])[is_partial]), frequency))
        note(f"Left out, because the data covers only a part of the {frequency}: {listing(names)}.")
    return is_partial[0] & (numbers == first), is_partial[1] & (numbers == last)


def _check_resolution(seconds: Int[np.ndarray, " times"], frequency: Frequency) -> None:
    gaps = np.diff(seconds) / DAY
    if len(gaps) < 3:
        return
    is_finer = {"hour": not (gaps % 1).any(), "day": gaps.min() >= 28, "week": gaps.min() >= 28}
    is_finer |= {"month": gaps.min() >= 89, "quarter": gaps.min() >= 365}
    if is_finer.get(frequency):
        raise InputError(
            f"The rows are at least {gaps.min():g} days apart, so data.frequency={frequency} cannot sum them. "
            "Choose a longer period, or leave the setting out."
        )
    if frequency in ("month", "quarter") and not (gaps % 7).any():
        warn(f"Each week counts wholly for the {frequency} of its date, so some {frequency}s have one week more.")


def _seconds(times: pd.Series, frequency: Frequency) -> Int[np.ndarray, " rows"]:
    if times.dtype.kind not in "iuf":
        return axis_values(times).astype("datetime64[s]").astype(np.int64)
    if frequency != "year" or not times.between(*YEARS).all():
        cells = as_labels(times.drop_duplicates()).tolist()
        raise ChoiceNeeded(
            f'data.frequency={frequency} needs dates, and "{times.name}" holds plain numbers or years, such as '
            f'"{cells[0]}". If they are dates, set data.date_format to a pattern such as %d%m%Y, or to epoch.',
            *ways_to_read(cells),
        )
    return _starts(times.to_numpy(np.int64) - 1970, "year")


def _starts(numbers: Int[np.ndarray, " periods"], frequency: Frequency) -> Int[np.ndarray, " periods"]:
    """In seconds since 1970."""
    if frequency in _MONTHS:
        return (numbers * _MONTHS[frequency]).astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)
    return numbers * HOUR if frequency == "hour" else (numbers if frequency == "day" else 7 * numbers - _THURSDAY) * DAY
