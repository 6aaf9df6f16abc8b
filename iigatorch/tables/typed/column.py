"""Giving each column of cells its type. Every distinct cell is parsed once."""

import math
import re
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from iigatorch.core.errors import ChoiceNeeded, InputError, note, warn
from iigatorch.tables.options import ReadOptions
from iigatorch.tables.writing.calendar_names import english_month
from iigatorch.tables.writing.cells import UNCALCULATED, Cell, as_text, is_value
from iigatorch.tables.writing.locales import TIME_REMEDY, ways_to_read
from iigatorch.tables.writing.numbers import ANY_UNIT, MISSING, MISSING_TEXT, Number, parse_number
from iigatorch.tables.writing.times import as_times, parse_time, serial_date

_SAMPLE_CELLS = 500
_CLOCK = "(?:[01]?[0-9]|2[0-3]):[0-5][0-9](?::[0-5][0-9])?"
_DATE_AND_CLOCK = re.compile(rf"(\S+) {_CLOCK}")
_NUMBER_REMEDY = (
    "Correct the cell. A driver can also be left out with data.drivers=[...], or kept as text with "
    "data.categories=[...]."
)
_CODE = re.compile(r"0\d+|\d{17,}")


class Column:
    """One column's cells, indexed by their rows in the file."""

    def __init__(self, name: str, cells: pd.Series, source: str) -> None:
        self._name, self._source, self._raw = name, source, cells
        self.unit = ""
        """The currency or percent sign of its numbers, once they have been read."""

    @cached_property
    def kind(self) -> str:
        """What at least half of the cells are: number, time or text."""
        spread = self._raw.iloc[:: max(1, len(self._raw) // _SAMPLE_CELLS)].dropna()
        sample = [cell for cell in spread if not _is_missing(cell)]
        if 10 * len(sample) <= len(spread) or not sample:
            sample = [cell for cell in self._cells if not _is_missing(cell)][:_SAMPLE_CELLS]
        values = [cell for cell in sample if is_value(cell)]
        if 2 * len(values) < len(sample):
            return "text"
        texts = [cell for cell in values if isinstance(cell, str)]
        # 01.2021 is a month, though 10.2021 could be a number.
        times = [cell for cell in texts if not parse_number(cell) or (cell.startswith("0") and parse_time(cell))]
        serials = sum(serial_date(as_text(cell)) is not None for cell in values)
        if 2 * len(times) > len(values) or (len(times) > max(1, serials / 10) and len(times) + serials == len(values)):
            return "text" if _are_numbered_names(times) else "time"
        # Leading zeros, or more digits than a float holds, mark an identifier.
        is_code = texts and all(cell.isdigit() for cell in texts) and any(map(_CODE.fullmatch, self._texts))
        return "text" if is_code else "number"

    @cached_property
    def proven_mark(self) -> str | None:
        """The decimal mark that this column's own cells demand, if any."""
        if self.kind != "number":
            return None
        numbers = [number for number in self._numbers if number]
        point, comma = sum(math.isnan(n.comma) for n in numbers), sum(math.isnan(n.point) for n in numbers)
        return None if not point + comma else "point" if point >= comma else "comma"

    def text(self) -> pd.Series:
        texts = map(as_text, self._cells)
        return self._spread(
            pd.Index([None if len(text) < 5 and text.casefold() in MISSING_TEXT else text for text in texts])
        )

    def times(self, day_first: bool | None) -> pd.Series:
        if (found := self._dates_with_clocks(day_first)) is not None:
            return found
        places = [place for place, cell in enumerate(self._cells) if not _is_missing(cell)]
        cells = [as_text(self._cells[place]) for place in places]
        parsed = [parse_time(cell) or serial_date(cell) for cell in cells]
        if None in parsed:
            error = self._bad_cell(places[parsed.index(None)], "is not a date or period", TIME_REMEDY)
            raise ChoiceNeeded(str(error), *ways_to_read(cells)) if 2 * parsed.count(None) > len(cells) else error
        values = as_times(cells, [time for time in parsed if time], day_first, self._where)
        return self._spread(pd.Index(pd.Series(values, index=places).reindex(range(len(self._cells)))))

    def numbers(self, options: ReadOptions, marks_in_file: Iterable[str], delimiter: str | None) -> pd.Series:
        mark = options.given_mark or self.proven_mark or self._unproven_mark(options.mark, marks_in_file, delimiter)
        # 2022.01 may be a month, whatever the decimal mark.
        if mark == "comma" and all(re.fullmatch(r"(19|20)\d\d\.[01]\d", str(cell)) for cell in self._cells):
            mark = "point"
        values = self._values(mark)
        for place in np.flatnonzero(np.isnan(values)).tolist():
            if not _is_missing(self._cells[place]):
                if self._numbers[place]:
                    remedy = "Write all the column's numbers in one way, and if need be name it with data.decimal."
                    raise self._bad_cell(place, f"is not a number with a decimal {mark}", remedy)
                raise self._bad_cell(place, "is not a number")
        # A bare number among percentages may be either; among prices it is a price.
        units = {
            number.unit: place for place, number in reversed(list(enumerate(self._numbers))) if number and values[place]
        }
        if len(units.keys() - {""}) > 1 or {"%", ""} <= units.keys():
            first, second = sorted(units.values())[-2:]
            raise self._bad_cell(second, f'has another unit than "{as_text(self._cells[first])}"')
        self.unit = max(units, default="").replace(ANY_UNIT, "")
        return whole_if_possible(self._spread(pd.Index(values)))

    def numbers_or_blanks(self, mark: str) -> np.ndarray:
        return np.append(self._values(mark), np.nan)[self._codes]

    def _values(self, mark: str) -> np.ndarray:
        return np.array([getattr(number, mark) if number else np.nan for number in self._numbers], dtype=float)

    def _dates_with_clocks(self, day_first: bool | None) -> pd.Series | None:
        """Nearly every order has its own time, but few have their own date or their own time of day."""
        if not isinstance(first := self._raw.iloc[0], str) or not (match := _DATE_AND_CLOCK.fullmatch(first)):
            return None
        texts = self._raw.astype(str)
        codes, clocks = pd.factorize(texts.str.replace("^[^ ]+ ", "", regex=True))
        if codes.min() < 0 or not clocks.str.fullmatch(_CLOCK).all():
            return None
        dates = Column(self._name, texts.str.replace(" [^ ]+$", "", regex=True), self._source)
        seconds = pd.to_timedelta(clocks.where(clocks.str.count(":") == 2, clocks + ":00"))
        return dates.times(day_first) + seconds.to_numpy()[codes] if parse_time(match[1]) else None

    def require_stored_values(self) -> None:
        if UNCALCULATED in self._cells:
            row = self._raw.index[int(np.argmax(self._codes == self._cells.index(UNCALCULATED)))]
            raise InputError(
                f'{self._source}, row {row}, column "{self._name}": the formula has no stored value. '
                "Open the workbook in a spreadsheet program and save it, which calculates the formulas."
            )

    @cached_property
    def labels(self) -> tuple[np.ndarray, pd.Index]:
        """Each row's cell as a code, which is −1 for a blank, and the distinct cells."""
        return pd.factorize(self._raw)

    @property
    def _codes(self) -> np.ndarray:
        return self.labels[0]

    @cached_property
    def _cells(self) -> list[Cell]:
        return self.labels[1].tolist()

    @property
    def _texts(self) -> Iterator[str]:
        return (cell for cell in self._cells if isinstance(cell, str))

    @cached_property
    def _numbers(self) -> list[Number | None]:
        return [parse_number(cell) if isinstance(cell, str) else Number(cell, cell) for cell in self._cells]

    @property
    def _where(self) -> str:
        return f'{self._source}, column "{self._name}"'

    def _unproven_mark(self, of_locale: str | None, other_marks: Iterable[str], delimiter: str | None) -> str:
        """Where both marks fit every cell, as in 980 and 1.020, only the other columns can decide."""
        numbers = {
            cell: number for cell, number in zip(self._cells, self._numbers, strict=True) if number and number.point
        }
        doubtful = [cell for cell, number in numbers.items() if number.point != number.comma]
        if not doubtful:
            return "point"
        cell, marks_in_file = str(doubtful[0]).replace(ANY_UNIT, ""), {of_locale} if of_locale else set(other_marks)
        as_thousands, as_decimals = ("comma", "point") if "." in cell else ("point", "comma")
        # Measurements may all have three decimals, but money has not.
        are_measured = len(doubtful) == len(numbers) and numbers[doubtful[0]].unit in ("", "%")
        with_decimals = (
            f'{self._where}: "{cell}" was read with decimals. For thousands, set data.decimal={as_thousands}.'
        )
        # Whatever writes 980 without decimals does not write 1.020 with them.
        may_be_decimals = are_measured or not any(numbers[own].unit or str(own).endswith("0") for own in doubtful)
        if marks_in_file == {as_thousands} or (marks_in_file == {as_decimals} and may_be_decimals):
            return marks_in_file.pop()
        if of_locale:
            warn(with_decimals)
            return of_locale
        if "," in cell and delimiter == ",":
            warn(f'{self._where}: "{cell}" was read as thousands. For a decimal comma, set data.decimal=comma.')
            return "point"
        if "." in cell and are_measured and delimiter != ";" and not marks_in_file:
            (note if delimiter == "," else warn)(with_decimals)
            return "point"
        raise ChoiceNeeded(
            f'{self._where}: "{cell}" could hold a decimal mark or a thousands separator. Set data.decimal=point or '
            "data.decimal=comma, or name the file's country with data.locale.",
            {"data.decimal": as_thousands},
            {"data.decimal": as_decimals},
        )

    def _spread(self, distinct: pd.Index) -> pd.Series:
        values = distinct.array.take(self._codes, allow_fill=True)
        return pd.Series(values, index=self._raw.index)

    def _bad_cell(self, place: int, problem: str, remedy: str = _NUMBER_REMEDY) -> InputError:
        row, cell = self._raw.index[int(np.argmax(self._codes == place))], as_text(self._cells[place])[:60]
        cell = cell.replace(ANY_UNIT, "")
        remedy = "Perhaps a quote is never closed in that row." if cell.endswith('"') else remedy
        return InputError(f'{self._source}, row {row}, column "{self._name}": "{cell}" {problem}. {remedy}')


def whole_if_possible(numbers: pd.Series) -> pd.Series:
    """Workbooks hold every number as a float, so this gives every format the same types."""
    values = numbers.to_numpy()
    is_whole = all(np.all((part == np.round(part)) & (np.abs(part) < 2**53)) for part in (values[:100], values))
    return numbers.astype("int64") if is_whole else numbers


def _are_numbered_names(cells: list[str]) -> bool:
    """Gen 10 and Gen 11 are more likely products than two Januaries in Italian."""
    words = {match and match[1].casefold() for match in (re.fullmatch(r"([^\W\d]+)\W*\d\d", cell) for cell in cells)}
    return len(words) == 1 and (word := words.pop()) is not None and not english_month(word)


def _is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in MISSING
