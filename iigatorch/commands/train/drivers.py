"""What `train` says and draws of the drivers: which matter, and how."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from iigatorch.core.errors import listing
from iigatorch.core.formats import Amounts, percent, sensible_step
from iigatorch.evaluation.effects import CLEAR_DEVIATIONS, alike_drivers
from iigatorch.reporting.figures import Chart, chart, shared_legend, single
from iigatorch.reporting.report import Section
from iigatorch.reporting.response_charts import draw_curve, draw_importance, draw_surface
from iigatorch.tabular.responses import Curve, Explanation

_MOST_CURVES, _MOST_BARS = 9, 20
# Noise alone gives a driver about the unexplained share of one row for each weight that it has. A clear effect needs
# that of this many rows, and must lie beyond its spread over the runs.
_ROWS_OF_NOISE, _LEAST_SHARE = 8, 1e-4
# A turn counts if the curve falls back by this share of its height.
_LEAST_TURN = 0.1
_MEANING = (
    "A share is the part of the prediction's variance that goes with the driver, its interactions included, so shares "
    "may add up to over 100%. These are patterns in the rows, and prove no cause."
)


@dataclass(frozen=True)
class Drivers:
    explanation: Explanation
    unexplained: Float[np.ndarray, " targets"]
    """1 − R² of each target."""

    @cached_property
    def importance(self) -> pd.DataFrame:
        """Each target's drivers, largest share first."""
        model, shares = self.explanation.model, self.explanation.shares
        tables = [
            pd.DataFrame({"target": name, "driver": model.encoding.names, "share": share, "share_std": spread})
            for name, share, spread in zip(model.targets, shares.value.T, shares.spread.T, strict=True)
        ]
        table = pd.concat(own.sort_values("share", ascending=False, kind="stable") for own in tables)
        return table if len(tables) > 1 else table.drop(columns="target")

    def section(self, target: int, figures: dict[str, Chart]) -> Section:
        model, shares, rows, unclear = self.explanation.model, self.explanation.shares, list[list[str]](), []
        by_chance = _ROWS_OF_NOISE * min(self.unexplained[target], 0.5) / len(self.explanation.training)
        for driver in self._ranked(target):
            name, share, spread = (
                model.encoding.names[driver],
                shares.value[driver, target],
                shares.spread[driver, target],
            )
            if len(rows) < _MOST_CURVES and share > max(_LEAST_SHARE, by_chance, spread):
                rows.append([name, f"{percent(share)} ± {percent(spread)}", *_in_words(self._curve(driver), target)])
            else:
                unclear.append(name)
        notes, name = [_MEANING] * bool(rows), model.targets[target]
        if unclear:
            lead = "Smaller effects, or none" if len(rows) == _MOST_CURVES else "No clear effect of its own"
            notes.insert(0, f"{lead}: {listing(unclear, 12)}.")
        if len(self._alike) > 1:
            alike = f"These move together, so their effects cannot be told apart: {listing(self._alike, 12)}."
            notes.insert(0, f"{alike} Each one's share holds only what is its own.")
        shown = pd.DataFrame(rows, columns=["Driver", "Share", f"Along its range, {name}", "Moves it by"])
        title = "Drivers" + f" of {name}" * (len(model.targets) > 1)
        return Section(title, notes, [shown] * bool(rows), list(figures.values()), in_terminal=not target)

    def figures(self, target: int) -> dict[str, Any]:
        model, shares, ranked = self.explanation.model, self.explanation.shares, self._ranked(target)
        name, names, barred = model.targets[target], np.array(model.encoding.names), ranked[:_MOST_BARS]
        found = {"importance": single(draw_importance, name, names[barred], *(part[barred, target] for part in shares))}
        drawn = ranked[:_MOST_CURVES]
        with chart(len(drawn), height=2.6 + 0.5 * (len(drawn) < 4), columns=3) as (found["responses"], panels):
            for axes, driver in zip(panels, drawn, strict=True):
                places, response = self._curve(driver)
                axes.sharey(panels[0])
                draw_curve(axes, name, names[driver], places, *(part[:, target] for part in response))
            shared_legend(found["responses"], panels[0])
        if len(pair := [own for own in ranked if not model.encoding.drivers[own].categories][:2]) == 2:
            across, up, heights = self.explanation.surface(*pair)
            rows = self.explanation.training[:, np.searchsorted(model.encoding.owners, pair)]
            found["surface"] = single(draw_surface, name, names[pair], across, up, heights[..., target], rows)
        return found

    def _ranked(self, target: int) -> list[int]:
        return np.argsort(-self.explanation.shares.value[:, target], kind="stable").tolist()

    def _curve(self, driver: int) -> Curve:
        if driver not in self._curves:
            self._curves[driver] = self.explanation.curve(driver)
        return self._curves[driver]

    @cached_property
    def _curves(self) -> dict[int, Curve]:
        return {}

    @cached_property
    def _alike(self) -> list[str]:
        encoding = self.explanation.model.encoding
        return alike_drivers(self.explanation.training, np.array(encoding.names)[encoding.owners])


def _in_words(curve: Curve, target: int) -> tuple[str, str]:
    """What the target does along the curve, and how far it moves."""
    places, (mean, spread) = curve.places, (part[:, target] for part in curve.response)
    height = np.ptp(mean)
    size = Amounts()(height, sensible_step(height, height))
    if places.dtype.kind == "U":
        return f"is highest with {places[mean.argmax()]}, lowest with {places[mean.argmin()]}", size
    if height <= CLEAR_DEVIATIONS * np.median(spread):
        return "changes only together with other drivers", size
    turns = [
        f"{words} near {_turning_point(places, sign * mean)}"
        for words, sign in (("peaks", 1), ("is lowest", -1))
        if (sign * mean).max() - (sign * mean)[[0, -1]].max() > max(_LEAST_TURN * height, np.median(spread))
    ]
    return ", and ".join(turns) or ("rises" if mean[-1] > mean[0] else "falls"), size


def _turning_point(places: np.ndarray, heights: np.ndarray) -> str:
    """The top of the parabola through the highest place and its neighbours, to two digits of the range."""
    top = int(heights.argmax())
    before, at, after = heights[top - 1 : top + 2]
    place = places[top] + (places[1] - places[0]) * (before - after) / (2 * (before - 2 * at + after))
    return Amounts()(place, 10.0 ** (np.floor(np.log10(np.ptp(places) / 2)) - 1))
