"""What a sweep shows about its settings, with the runs and seeds of each pooled."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from iigatorch.commands.glossary import HALVED, glossary
from iigatorch.core.errors import listing
from iigatorch.core.formats import counted, number, percent, plus_minus
from iigatorch.evaluation.significance import against_the_best
from iigatorch.reporting.figures import figure_files, single
from iigatorch.reporting.terminal import say, show_table
from iigatorch.reporting.training_charts import draw_heat_map

_SIGNIFICANT = 0.05
# Each loss by its name in the summary: its name in a job's row, and in words.
_LOSSES = {
    "search_loss": ("search_loss", "search loss"),
    "loss": ("train_loss", "training loss"),
    "validation_loss": ("validation_loss", "validation loss"),
}
_OF_THE_SEARCH = ("optimizer", "bounds", "search_batch")
# With these, a loss is measured on other rows or in other units. Drivers change neither.
_OF_THE_MEASURE = ("loss", "data", "experiment")
_OF_THE_DRIVERS = ("data.drivers", "data.categories")


@dataclass(frozen=True)
class Summary:
    jobs: pd.DataFrame
    """One row for each job, in their order, with its swept keys and its figures."""
    swept: list[str]

    @property
    def keys(self) -> list[str]:
        return [key for key in self.swept if key != "seed"]

    @cached_property
    def lead(self) -> str:
        """The loss on which the swept keys act. Fine-tuning washes out most of what a search's settings do."""
        is_of_the_search = self.keys and all(key.split(".")[0] in _OF_THE_SEARCH for key in self.keys)
        for name in ("search_loss",) * bool(is_of_the_search) + ("validation_loss",):
            if len(self._finished) and name in self._finished and self._finished[name].notna().all():
                return name
        return "loss"

    @property
    def unlike_measures(self) -> list[str]:
        return [key for key in self.keys if key.split(".")[0] in _OF_THE_MEASURE and key not in _OF_THE_DRIVERS]

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row for each setting, the best first. One whose jobs all failed has only its keys."""
        settings = self.jobs[self.keys].astype(str).agg(tuple, axis=1) if self.keys else np.zeros(len(self.jobs))
        rows: list[dict[str, Any]] = []
        samples = {}
        for _, jobs in self.jobs.groupby(pd.factorize(settings)[0]):
            finished = jobs[jobs["error"].isna()]
            values = {name: _pooled(finished, column) for name, (column, _) in _LOSSES.items()}
            values |= {name: finished[name].to_numpy(float) for name in self.jobs if name.startswith("test_")}
            row = jobs[self.keys].astype(object).iloc[0].to_dict() | {
                "jobs": len(finished),
                "runs": len(values["loss"]),
            }
            for name, own in values.items():
                row |= {name: pd.Series(own).mean(), f"{name}_std": pd.Series(own).std()}
            if len(finished):
                samples[len(rows)] = values[self.lead]
            rows.append(row)
        table = pd.DataFrame(rows).assign(p=np.nan)
        if samples and not self.unlike_measures:
            table.loc[list(samples), "p"] = against_the_best(list(samples.values()))
        table["like_best"] = (table["p"] >= _SIGNIFICANT).where(table["p"].notna())
        # Losses that differ only by rounding tie, so that the launcher has no say in the order.
        return table.sort_values(self.lead, kind="stable", ignore_index=True, key=lambda own: own.astype("float32"))

    def heat_map(self, axes: list[str]) -> dict[str, bytes]:
        """Of two keys, of which one may be the seed."""
        if not axes:
            return {}
        rows, columns = (pd.Index(self.jobs[key].astype(str).unique(), name=key) for key in axes)
        if "seed" in axes:
            cells = self.jobs.reindex(columns=[*axes, _LOSSES[self.lead][0], "like_best"])
        else:
            cells = self.table[[*axes, self.lead, "like_best"]]
        cells = cells.astype(dict.fromkeys(axes, str)).drop_duplicates(axes).set_index(axes).astype(float)
        means, stars = (own.unstack().reindex(index=rows, columns=columns) for _, own in cells.items())
        title = f"The {_LOSSES[self.lead][1]}: darker is better" + ", * is like the best" * bool(stars.any(axis=None))
        return figure_files({"heat_map": single(draw_heat_map, title, means, stars.to_numpy() == 1)})

    def show(self) -> None:
        table = self.table
        ends = [key.rpartition(".")[2] for key in self.keys]
        short = {key: end if ends.count(end) == 1 else key for key, end in zip(self.keys, ends, strict=True)}
        shown = table[self.keys].astype(object).fillna("–").rename(columns=short).assign(runs=table["runs"])
        shown[_LOSSES[self.lead][1]] = list(map(plus_minus, table[self.lead], table[f"{self.lead}_std"]))
        if self.lead != "loss":
            shown["training"] = [number(loss, 2) for loss in table["loss"]]
        test, title = ("test_accuracy", "test accuracy") if "test_accuracy" in table else ("test_mape", "test MAPE")
        shown[title] = table[test].map(percent) if test in table else number(None)
        shown.loc[table["jobs"] == 0, shown.columns[len(self.keys) + 1 :]] = "failed"
        shown[""] = np.where(table["like_best"].eq(True) & (len(table) > 1), "*", "")
        say(f"\n{self._verdict()}", "bold")
        show_table(shown, most_rows=None)
        notes = {
            "A loss is the mean ± deviation over all runs and seeds, on scaled rows.": True,
            "* cannot be told apart from the best, by a rank test that allows for every pair.": shown[""].any(),
            HALVED: self.lead == "search_loss" and self._finished["is_halved"].all(),
            "Training loss favours whatever overfits. Set data.validation=0.2 to rank by held-out rows.": self.lead
            == "loss"
            and bool(self.keys)
            and "data.validation" not in self.keys,
            glossary(["mape"]): test == "test_mape",
            "Test errors play no part in the ranking.": True,
            f"{counted(len(self.jobs) - len(self._finished), 'job')} failed: see sweep.csv.": len(self._finished)
            < len(self.jobs),
        }
        say(" ".join(note for note, applies in notes.items() if applies))

    def _verdict(self) -> str:
        table, loss = self.table[self.table["jobs"] > 0], _LOSSES[self.lead][1]
        if len(table) < 2:
            return f"The {loss} of {counted(len(self._finished), 'job')}, pooled."
        if self.unlike_measures:
            return f"Settings by {loss}. {listing(self.unlike_measures)} changes what it measures, so none is the best."
        best = ", ".join(f"{key}={table[key].iloc[0]}" for key in self.keys)
        alike = int(table["like_best"].sum()) - 1
        if alike == len(table) - 1:
            return f"No setting can be told apart from the best by its {loss}, so their order may be chance."
        if alike:
            return f"{best} has the lowest {loss}, but {counted(alike, 'other setting')} cannot be told apart from it."
        return f"{best} has a significantly lower {loss} than every other setting."

    @cached_property
    def _finished(self) -> pd.DataFrame:
        return self.jobs[self.jobs["error"].isna()]


def _pooled(jobs: pd.DataFrame, column: str) -> np.ndarray:
    """An ensemble's members are no independent runs, so each such job gives one value."""
    found = jobs.reindex(columns=[f"{column}_by_run", column]).to_numpy()
    return np.concatenate([[], *(by_run if np.ndim(by_run) else [mean] for by_run, mean in found)])
