"""`iigatorch reproduce`: the steel paper's tables and figures from our code. Every verdict is computed."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from iigatorch.commands.compare.job import CompareJob
from iigatorch.commands.compare.report import Comparison
from iigatorch.commands.folder import RunFolder
from iigatorch.commands.glossary import glossary
from iigatorch.commands.job import Outcome
from iigatorch.commands.reproduce import steel_paper as paper
from iigatorch.core.errors import InputError
from iigatorch.core.formats import number
from iigatorch.core.monitor import Monitor
from iigatorch.evaluation.metrics import scores
from iigatorch.evaluation.significance import pairwise_tests
from iigatorch.features.affine import Components
from iigatorch.features.grey_relation import grey_degrees
from iigatorch.reporting.exports import to_csv
from iigatorch.reporting.figures import figure_files
from iigatorch.reporting.report import Report, Section
from iigatorch.reporting.training_charts import curves_chart, points_chart
from iigatorch.tables.read import shipped_table

# Half a unit in the last printed place, and a little for the paper's own rounding.
_PRINTED = 1e-4
_METHODS = list(paper.PREDICTIONS.columns)


class Claim(NamedTuple):
    text: str
    holds: bool


@dataclass(frozen=True, kw_only=True)
class ReproduceJob(CompareJob):
    results: ClassVar[tuple[str, ...]] = ()

    def run(self, folder: RunFolder, progress: Monitor) -> Outcome:
        names = {method.name for method in self.methods}
        if (
            self.data.path
            or self.data.table != "steel"
            or self.data.test != tuple(paper.PREDICTIONS.index)
            or not names >= set(_METHODS)
        ):
            raise InputError("reproduce uses the steel paper's table, test years and methods. For others, use compare.")
        steel, comparison = shipped_table("steel").set_index("year"), self.compare(progress)
        prepared, fits = comparison.prepared, {name: comparison.fits[name] for name in _METHODS}
        actual = steel["steel_sales"][paper.PREDICTIONS.index]
        ours = pd.DataFrame(
            {
                name: prepared.model(fit, {}).outputs(prepared.data.frame[prepared.data.test])[..., 0].mean(axis=0)
                for name, fit in fits.items()
            },
            index=actual.index,
        )
        tables, claims = _inputs(steel)
        for more_tables, more_claims in (_results(actual, ours), _convergence(comparison)):
            tables |= more_tables
            claims += more_claims
        years = [str(year) for year in actual.index]
        figures = {
            "figures_3_and_4": curves_chart({name: fit.training_curves for name, fit in fits.items()}, by_fitness=True),
            "figure_5": points_chart(
                "Figure 5: predictions",
                years,
                {name: ours[name].to_numpy() for name in ours} | {"actual": actual.to_numpy()},
            ),
            "figure_6": points_chart(
                "Figure 6: relative errors", years, {name: (ours[name] / actual - 1).to_numpy() for name in ours}
            ),
        }
        verdicts = pd.DataFrame(
            [(claim.text, "yes" if claim.holds else "no") for claim in claims], columns=["Claim", "Reproduces"]
        )
        shown = [
            Section(
                title,
                [glossary(paper.ERRORS.columns)] * title.startswith("Table 8"),
                [_as_text(table)],
                in_terminal=not title.startswith("Table 4"),
            )
            for title, table in tables.items()
        ]
        report = Report(
            "The steel paper (Chen and Cao, 2021), reproduced",
            f"Of {len(claims)} claims in the steel paper, {sum(claim.holds for claim in claims)} reproduce.",
            None,
            [Section("What reproduces, and what does not", self.caveats(prepared.data), [verdicts]), *shown],
            [Section("Figures 3 to 6", figures=list(figures.values()), in_terminal=False)],
        )
        files = {
            f"{title.split(':')[0].lower().replace(' ', '_')}.csv": to_csv(table) for title, table in tables.items()
        }
        return Outcome(report, {"claims": dict(claims)}, files | figure_files(figures))


Findings = tuple[dict[str, pd.DataFrame], list[Claim]]


def _inputs(steel: pd.DataFrame) -> Findings:
    degrees = grey_degrees(steel[paper.DEGREES.index].to_numpy(), steel["steel_sales"].to_numpy(), 0.5, "mean")
    factors, printed = steel[paper.FACTORS].to_numpy(), np.array(paper.SCORES)
    components = Components.fit(factors, 3)
    ours = components.scores(factors)
    ours *= np.sign((ours * printed).sum(axis=0))
    eigenvalues = components.eigenvalues
    table_2 = {"factor": paper.DEGREES.index, "printed": paper.DEGREES.to_numpy(), "ours": degrees}
    table_3 = {"component": range(1, 8), "printed": paper.EIGENVALUES, "ours": eigenvalues}
    table_3 |= {"printed %": paper.VARIANCE_PERCENT, "our %": 100 * eigenvalues / eigenvalues.sum()}
    table_4 = {"year": steel.index}
    for index in range(3):
        table_4 |= {f"printed {index + 1}": printed[:, index], f"ours {index + 1}": ours[:, index]}
    tables = {
        "Table 2: grey relational degrees": pd.DataFrame(table_2),
        "Table 3: eigenvalues": pd.DataFrame(table_3),
        "Table 4: component scores": pd.DataFrame(table_4),
    }
    return tables, [
        Claim("Table 2 follows from Table 1", np.allclose(degrees, paper.DEGREES, rtol=0, atol=_PRINTED)),
        Claim(
            "Table 3 follows from the seven factors", np.allclose(eigenvalues, paper.EIGENVALUES, rtol=0, atol=_PRINTED)
        ),
        Claim("Table 4 does too, up to each component's sign", np.allclose(ours, printed, rtol=0, atol=_PRINTED)),
    ]


def _results(actual: pd.Series, ours: pd.DataFrame) -> Findings:
    def errors_of(predictions: pd.DataFrame) -> pd.DataFrame:
        found = {name: scores(actual.to_numpy(), predictions[name].to_numpy()) for name in _METHODS}
        return pd.DataFrame(found).T[paper.ERRORS.columns]

    def side_by_side(printed: pd.DataFrame, found: pd.DataFrame) -> dict[str, np.ndarray]:
        return {
            f"{name.upper()} {who}": table[name].to_numpy()
            for name in printed
            for who, table in (("printed", printed), ("ours", found))
        }

    found, printed = errors_of(ours), paper.ERRORS
    tables = {
        "Table 7: predictions, mean of the runs": pd.DataFrame(
            {"year": actual.index, "actual": actual.to_numpy()} | side_by_side(paper.PREDICTIONS, ours)
        ),
        "Table 8: errors": pd.DataFrame({"method": _METHODS} | side_by_side(printed, found)),
    }
    mape, worst_printed = found["mape"], (paper.PREDICTIONS["IIGA-BP"] / actual - 1).abs().max()
    return tables, [
        Claim(
            "Table 8 follows from Table 7", np.allclose(errors_of(paper.PREDICTIONS), printed, rtol=1e-5, atol=_PRINTED)
        ),
        Claim("Table 7's predictions, to within 5%", np.allclose(ours, paper.PREDICTIONS, rtol=0.05)),
        Claim("IIGA-BP's MAPE is as low as printed", bool(mape["IIGA-BP"] <= printed["mape"]["IIGA-BP"])),
        Claim("IIGA-BP's RMSE is as low as printed", bool(found["rmse"]["IIGA-BP"] <= printed["rmse"]["IIGA-BP"])),
        Claim(
            "IIGA-BP has under half the MAPE of both BP and IGA-BP",
            bool(2 * mape["IIGA-BP"] < min(mape["BP"], mape["IGA-BP"])),
        ),
        Claim(
            f"Figure 6: IIGA-BP's errors stay within 25% (Table 7's reach {worst_printed:.0%})",
            bool(((ours["IIGA-BP"] / actual - 1).abs() <= 0.25).all()),
        ),
    ]


def _convergence(comparison: Comparison) -> Findings:
    runs = {name: comparison.runs[comparison.runs["method"] == name] for name in _METHODS}

    def iiga_is_lower(quantity: str, others: list[str]) -> bool:
        tests = pairwise_tests({name: runs[name][quantity].to_numpy() for name in ("IIGA-BP", *others)}, "IIGA-BP")
        return bool(((tests["p_holm"] < 0.05) & (tests["chance_first_is_lower"] > 0.5)).all())

    table = pd.DataFrame({
        "method": _METHODS,
        "fitness printed": [paper.FINAL_FITNESS.get(name, "–") for name in _METHODS],
        "fitness ours": [(1 / runs[name]["search_loss"]).median() for name in _METHODS],
        "epochs printed": [paper.EPOCHS_TO_GOAL[name] for name in _METHODS],
        "epochs ours": [runs[name]["epochs_to_goal"].fillna(np.inf).median() for name in _METHODS],
    })  # fmt: skip
    return {"Figures 3 and 4: final fitness and epochs to the goal, medians": table}, [
        Claim("Figure 3: IIGA ends significantly fitter than IGA", iiga_is_lower("search_loss", ["IGA-BP"])),
        Claim(
            "Figure 4: IIGA-BP needs significantly fewer epochs than both",
            iiga_is_lower("epochs_to_goal", ["BP", "IGA-BP"]),
        ),
        Claim("Figure 4: BP misses the goal within 100 epochs", bool(table["epochs ours"][0] > 100)),
    ]


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    def show(cell: object) -> str:
        return (f"{cell:.4f}" if abs(cell) < 100 else number(cell)) if isinstance(cell, float) else str(cell)

    shares = {str(name): column.map("{:.2%}".format) for name, column in table.filter(like="MAPE").items()}
    return table.assign(**shares).astype(object).map(show)
