"""Settings for the cases in which a file does not say how to read it."""

from dataclasses import dataclass
from typing import Literal

from iigatorch.core.settings import SettingError, Settings, setting
from iigatorch.tables.writing.locales import decimal_mark, is_a_locale, writes_day_first


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Settings):
    sheet: str | int | None = setting(
        None,
        "A workbook's sheet or a .mat file's variable, by name or by number from 1. `all` joins the sheets.",
        at_least=1,
    )
    encoding: str | None = setting(None, "A text file's encoding, such as gb18030 or cp1250.")
    delimiter: str | None = setting(None, "One character, or comma, semicolon, tab or space.")
    locale: str | None = setting(None, "The language and country of the file's numbers and dates, such as cs_CZ.")
    date_format: str | None = setting(None, "How times are written: a strptime pattern such as %d%m%Y, or `epoch`.")
    decimal: Literal["point", "comma", ".", ","] | None = setting(None, "The decimal mark: point or comma.")
    day_first: bool | None = setting(None, "Whether 01/02/2024 is the first of February.")
    header: bool | int | None = setting(None, "true, false, or the number of the row with the names.", at_least=1)
    categories: tuple[str, ...] = setting((), "Columns to keep as text even if they look like numbers.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.locale is not None and not is_a_locale(self.locale):
            raise SettingError(
                f'locale must be a language, or one with its country such as cs_CZ, not "{self.locale}".'
            )
        if self.date_format not in (None, "epoch") and "%" not in str(self.date_format):
            raise SettingError(f'date_format must be epoch or a pattern such as %d.%m.%Y, not "{self.date_format}".')

    @property
    def given_mark(self) -> str | None:
        """point or comma"""
        return {".": "point", ",": "comma"}.get(self.decimal or "", self.decimal)

    @property
    def mark(self) -> str | None:
        """That, or else the locale's."""
        return self.given_mark or (self.locale and decimal_mark(self.locale))

    @property
    def is_day_first(self) -> bool | None:
        return writes_day_first(self.locale) if self.day_first is None and self.locale else self.day_first
