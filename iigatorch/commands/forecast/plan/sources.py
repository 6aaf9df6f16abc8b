"""Where a plan's figures come from: the previous forecast's folder, and then `overrides`."""

from pathlib import Path

from iigatorch.commands.folder import was_edited
from iigatorch.commands.forecast.plan.figures import Figures, read_figures
from iigatorch.commands.forecast.plan.typed_over import as_written, has_a_plan, read_workbook, typed_over
from iigatorch.commands.forecast.previous import EDITS, WORKBOOK, Previous
from iigatorch.core.errors import InputError, warn
from iigatorch.forecasting.data.panel import Panel
from iigatorch.tables.options import ReadOptions


def figures_of(panel: Panel, previous: Previous | None, overrides: str | None, dialect: ReadOptions) -> list[Figures]:
    found = []
    if previous and previous.has(EDITS):
        found.append(read_figures(str(previous.folder / EDITS), panel, previous.time, ReadOptions(), True))
    if previous and was_edited(book := previous.folder / WORKBOOK):
        try:
            found.append(typed_over(book, panel, as_written(previous.table, previous.periods, panel)))
        except InputError as error:
            warn(f"Nothing that was typed into {book} is in the plan. {error}")
    if overrides is not None and has_a_plan(overrides):
        found += read_workbook(Path(overrides).expanduser(), panel)
    elif overrides is not None:
        found.append(read_figures(overrides, panel, panel.time, dialect, False))
    return [own for own in found if len(own.rows) or overrides is not None]
