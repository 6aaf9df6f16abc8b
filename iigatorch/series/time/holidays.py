"""A country's holidays as a table of dates, which a saved model keeps: a later `holidays` package cannot change it.

What kind of day each is follows from its dates, since the package's names differ from country to country.
"""

import re
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from iigatorch.core.errors import InputError, listing, note, suggestion, warn

Days = Int[np.ndarray, " days"]
"""Counted from 1970."""
WEDNESDAY, FRIDAY, SATURDAY, SUNDAY = 2, 4, 5, 6
EASTER, ORTHODOX_EASTER, RAMADAN = "Easter", "Orthodox Easter", "Ramadan"
# The package's categories besides the public holidays. Everyone is off on the first, such as Sweden's Midsummer Eve. On
# the second only some are, such as Brazil's Carnival, so they are feasts but no days off.
_DE_FACTO, _OPTIONAL = "de_facto", "optional"
_ESTIMATED = re.compile(r"\s*\([^()]*estimated\)")
_YEAR, _ISLAMIC_YEAR, _EID_AL_FITR_2024, _RAMADAN_DAYS = 365.25, 354.367, 19_823, 30
# A rule holds for a feast if it does in this share of the years.
_USUALLY = 0.8
# A feast of the moon or of Easter returns within so many days of its last date, and its own days are closer than that.
_LARGEST_MOVE = 36
# A feast moves if its date changes from year to year by more days than a rule such as "first Monday" allows.
_MOVING_DAYS = 8
_TIED_DAYS, _FEWEST_RETURNS = 14, 3


def _no_days() -> Days:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Holidays:
    days_off: Days = field(default_factory=_no_days)
    working_days: Days = field(default_factory=_no_days)
    """Weekend days that are worked in exchange, as in China."""
    feasts: dict[str, np.ndarray] = field(default_factory=dict)
    """The days of each that returns every year. Easter and Ramadan may be among them without being days off."""
    weekend: tuple[int, ...] = (SATURDAY, SUNDAY)
    rest_day: int = SUNDAY
    """The weekday that a day off is most like."""
    known_until: int | None = None
    """The last year for which the package has all its feasts, if that is before the last that was asked for."""

    @classmethod
    def of(cls, code: str, first_year: int, last_year: int, now: int) -> "Holidays":
        """`now` is the history's last year."""
        country, region = _parsed(code)
        years = range(first_year, last_year + 1)
        table = _table(country, region, years, further=(_DE_FACTO,))
        unmoved = _table(country, region, years, observed=False, further=(_DE_FACTO, _OPTIONAL))
        if not any(day.year <= now for day in table):
            warn(f"The holidays package has no holidays of {code} in the years of this history.")
        by_name = defaultdict(list)
        for day in unmoved:
            for name in unmoved.get_list(day):
                by_name[_ESTIMATED.sub("", name)].append(day)
        feasts = {name: days for name in sorted(by_name) if _returns_each_year(days := _as_days(by_name[name]))}
        # A name that is used only in some years may well be absent from the last.
        ends = [_year_of(days[-1]) for days in feasts.values() if _moves(days) and np.diff(days).max() < 1.5 * _YEAR]
        known_until = min([table.end_year, *(year for year in ends if year >= now)])
        week = np.datetime64(f"{now}-07-01") + np.arange(7)
        weekend = tuple(sorted(day.weekday() for day in week.tolist() if table.is_weekend(day)))
        return cls(
            _as_days(list(table)),
            _as_days(list(table.weekend_workdays)),
            feasts | _easters(feasts, years) | _ramadan(feasts),
            weekend,
            SATURDAY if country == "IL" else next((day for day in (SUNDAY, FRIDAY) if day in weekend), SATURDAY),
            known_until if known_until < last_year else None,
        )

    @cached_property
    def week_alone(self) -> "Holidays":
        return Holidays(weekend=self.weekend, rest_day=self.rest_day)

    @property
    def has_christmas(self) -> bool:
        return _has_christmas(self.feasts, "12-25")

    @property
    def moving_feasts(self) -> list[str]:
        return [name for name, days in self.feasts.items() if _moves(days)]

    @property
    def leading_feasts(self) -> list[str]:
        """Of moving feasts that are tied to each other, such as Good Friday and Easter Monday, one stands for all."""
        found: dict[str, Days] = {}
        # "Lunar New Year" goes before "Second Day of Lunar New Year".
        for name in sorted(self.moving_feasts, key=lambda name: (not name.endswith(EASTER), len(name))):
            firsts = _firsts(self.feasts[name])
            if all(np.median(np.abs(_offsets(firsts, other))) > _TIED_DAYS for other in found.values()):
                found[name] = firsts
        return list(found)

    def weekdays(self, days: Days) -> Int[np.ndarray, " days"]:
        """A day off counts as the day of rest, and a weekend day that is worked as a Wednesday."""
        found = np.where(np.isin(days, self.days_off), self.rest_day, weekday_of(days))
        return np.where(np.isin(days, self.working_days), WEDNESDAY, found)

    def are_worked(self, days: Days) -> Bool[np.ndarray, " days"]:
        return ~np.isin(self.weekdays(days), self.weekend)


def weekday_of(days: Days) -> Int[np.ndarray, " days"]:
    """0 is Monday."""
    return (days + 3) % 7


def is_a_code(text: str) -> bool:
    import holidays

    return _parts(text)[0] in holidays.list_supported_countries()


def note_regions(code: str, year: int) -> None:
    """If the code names a whole country, whose table has only the days that all its regions share."""
    country, region = _parsed(code)
    national = _table(country, None, [year])
    richer = (name for name in national.subdivisions if _table(country, name, [year]).keys() - national.keys())
    if region is None and (names := [f"{country}-{name}" for name in richer]):
        note(f"Regions of {country} have further holidays. To allow for them, name one: {listing(names, 4)}.")


def _parts(code: str) -> tuple[str, str]:
    country, _, region = code.strip().upper().replace("_", "-").partition("-")
    return country, region


def _parsed(code: str) -> tuple[str, str | None]:
    import holidays

    (country, region), known = _parts(code), holidays.list_supported_countries()
    if country not in known:
        raise InputError(f'holidays: "{code}" is not a country code, such as US, CN or DE-BY, or a column of them.')
    if region and region not in (names := {name.upper(): name for name in known[country]}):
        raise InputError(f'{country} has no subdivision "{region}". {suggestion(region, names.values())}')
    return country, names[region] if region else None


def _table(country: str, region: str | None, years: Any, observed: bool = True, further: tuple[str, ...] = ()) -> Any:
    """Without `observed`, it lacks the days that stand in for a holiday on a weekend. `further` are categories."""
    import holidays

    with warnings.catch_warnings():
        # It warns of years that it does not know, whether or not a forecast gets there.
        warnings.simplefilter("ignore")
        usual = holidays.country_holidays(country)
        categories = (*usual.categories, *(name for name in further if name in usual.supported_categories))
        return holidays.country_holidays(
            country, region, years, expand=False, observed=observed, language="en_US", categories=categories
        )


def _easters(feasts: dict[str, Days], years: range) -> dict[str, Days]:
    """Each one that some feast keeps its distance from. Without such a feast, the one that goes with its Christmas."""
    from dateutil.easter import EASTER_ORTHODOX, EASTER_WESTERN, easter

    methods = {EASTER: EASTER_WESTERN, ORTHODOX_EASTER: EASTER_ORTHODOX}
    sundays = {name: _as_days([easter(year, method) for year in years]) for name, method in methods.items()}
    moving = [_firsts(days) for days in feasts.values() if _moves(days)]
    kept = [name for name in sundays if any(np.ptp(_offsets(firsts, sundays[name])) == 0 for firsts in moving)]
    by_christmas = [
        name for name, date in zip(methods, ("12-25", "01-07"), strict=True) if _has_christmas(feasts, date)
    ]
    return {
        name: sundays[name]
        for name in kept or by_christmas[:1]
        if not any(np.isin(sundays[name], days).mean() >= _USUALLY for days in feasts.values())
    }


def _ramadan(feasts: dict[str, Days]) -> dict[str, Days]:
    """The month before the feast that opens the tenth month of the Islamic year."""
    eids = [
        (np.abs(_drift(firsts, _EID_AL_FITR_2024, _ISLAMIC_YEAR)).mean(), firsts)
        for firsts in map(_firsts, feasts.values())
    ]
    distance, firsts = min(eids, key=lambda eid: eid[0], default=(np.inf, _no_days()))
    return {RAMADAN: (firsts[:, None] + np.arange(-_RAMADAN_DAYS, 0)).ravel()} if distance < 3 else {}


def _has_christmas(feasts: dict[str, Days], date: str) -> bool:
    """Here the name counts too, since some countries have another national day on that date."""
    dates = (days.astype("datetime64[D]").astype(str) for name, days in feasts.items() if "Christmas" in name)
    return any(day.endswith(date) for own in dates for day in own)


def _returns_each_year(days: Days) -> bool:
    """Unlike a bridging day, or one for an election or a funeral."""
    gaps = np.diff(_firsts(days))
    is_yearly = (np.abs(_drift(gaps, 0, _YEAR)) <= _LARGEST_MOVE) & (gaps > _YEAR / 2)
    return len(gaps) + 1 >= _FEWEST_RETURNS and bool(is_yearly.mean() >= _USUALLY)


def _moves(days: Days) -> bool:
    """In most years, since a fixed feast may be moved once."""
    firsts = _firsts(days)
    return bool(np.mean(np.abs(_drift(np.diff(firsts), 0, _YEAR)) > _MOVING_DAYS) > 0.5)


def _firsts(days: Days) -> Days:
    return days[np.diff(days, prepend=-np.inf) > _LARGEST_MOVE]


def _drift(days: Days, start: int, year: float) -> np.ndarray:
    """From the nearest anniversary of `start`."""
    return (days - start + year / 2) % year - year / 2


def _offsets(days: Days, others: Days) -> Days:
    """From the nearest of the others."""
    differences = days[:, None] - others
    return differences[np.arange(len(days)), np.abs(differences).argmin(axis=1)]


def _year_of(day: int) -> int:
    return 1970 + int(np.datetime64(int(day), "D").astype("datetime64[Y]").astype(int))


def _as_days(dates: list) -> Days:
    return np.unique(np.array(dates, dtype="datetime64[D]").astype(np.int64))
