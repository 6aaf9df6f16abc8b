"""Time zones by name, from offsets or from any library's zone object."""

import datetime
import functools
import zoneinfo
from collections.abc import Iterator, Sequence

import pandas as pd

# Many zones share one set of rules. These are tried first, so that the name is a familiar one.
_FAMILIAR = (
    "Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Chicago", "America/Denver",
    "America/Los_Angeles", "America/Sao_Paulo", "Australia/Sydney", "Pacific/Auckland",
)  # fmt: skip
_YEARS_AHEAD = 3


@functools.cache
def _names() -> list[str]:
    return [*_FAMILIAR, *sorted(name for name in zoneinfo.available_timezones() if "/" in name)]


def _zones(first: Sequence[str] = ()) -> Iterator[zoneinfo.ZoneInfo]:
    return map(zoneinfo.ZoneInfo, [*first, *_names()])


def zone_with_offsets(moments: Sequence[datetime.datetime], hint: str = "") -> str | None:
    """A zone that has each moment's own offset at that moment; by preference one whose name is in `hint`."""
    ordered = sorted(moments, key=datetime.datetime.timestamp)
    offsets = [moment.utcoffset() for moment in ordered]
    changes = [index for index in range(1, len(ordered)) if offsets[index] != offsets[index - 1]]
    places = {0, len(ordered) - 1, *changes, *(index - 1 for index in changes)}
    places.update(range(0, len(ordered), 1 + len(ordered) // 100))
    for zone in _zones([name for name in _names() if name in hint]):
        if all(ordered[place].astimezone(zone).utcoffset() == offsets[place] for place in places):
            return zone.key
    return None


def zone_name(times: pd.DatetimeIndex) -> str | None:
    """A name that a file can hold: one of the IANA's, or a fixed offset such as UTC+05:30."""
    zone = times.tz
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    days = pd.date_range(
        times.min().tz_convert("UTC"), periods=(times.max() - times.min()).days + 365 * _YEARS_AHEAD, freq="D"
    )
    moments = [day.astimezone(zone) for day in days.to_pydatetime()]
    is_fixed = len({moment.utcoffset() for moment in moments}) == 1
    found = None if is_fixed else zone_with_offsets(moments, repr(zone))
    return found or str(datetime.timezone(times.max().utcoffset()))


def repeats_at_a_clock_change(moment: datetime.datetime) -> bool:
    """Whether this local time comes twice in some zone."""
    return any(
        moment.replace(tzinfo=zone, fold=0).timestamp() < moment.replace(tzinfo=zone, fold=1).timestamp()
        for zone in _zones()
    )
