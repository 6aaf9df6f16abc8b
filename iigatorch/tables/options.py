"""Settings for the cases in which a file does not say how to read it."""

from dataclasses import dataclass
from typing import Literal

from iigatorch.core.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Settings):
    sheet: str | int | None = setting(
        None,
        "A workbook's sheet or a .mat file's variable, by name or by number from 1. `all` joins the sheets.",
        at_least=1,
    )
    encoding: str | None = setting(None, "A text file's encoding, such as gb18030 or cp1250.")
    delimiter: str | None = setting(None, "One character, or comma, semicolon, tab or space.")
    decimal: Literal["point", "comma", ".", ","] | None = setting(None, "The decimal mark: point or comma.")
    day_first: bool | None = setting(None, "Whether 01/02/2024 is the first of February.")
    header: bool | int | None = setting(None, "true, false, or the number of the row with the names.", at_least=1)
    categories: tuple[str, ...] = setting((), "Columns to keep as text even if they look like numbers.")
