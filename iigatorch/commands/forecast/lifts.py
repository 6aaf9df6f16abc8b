"""What a report says about promotions, prices, holidays and events."""

import re

import pandas as pd

from iigatorch.core.errors import listing
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.predict.lifts import PHASES
from iigatorch.reporting.report import Section

_PRICE = re.compile(r"price|preis|prix|precio|preço|prezzo|价", re.IGNORECASE)
_VISIBLE = 0.005


def lifts_section(panel: Panel, lifts: pd.DataFrame, clear_drivers: list[str]) -> list[Section]:
    """Nothing, if there is nothing to say."""
    if not len(lifts):
        return []
    groups = lifts.loc[:, "name":].groupby(["kind", "name"], sort=False)
    # A series without an effect has no row, so a median may be that of a few.
    among = [f" in {count:,} of {len(panel):,} series" * (count < len(panel)) for count in groups.size()]
    typical = groups.median().reset_index().assign(among=among)
    is_unclear = typical["kind"].isin(["promotion", "driver"]) & ~typical["name"].isin(clear_drivers)
    typical = typical[~is_unclear | (typical["kind"] == "promotion")]
    typical = typical.assign(name=typical["name"].mask(is_unclear, typical["name"] + " (no clear net effect)"))
    shares = typical.assign(name=typical["name"] + typical["among"]).dropna(subset="net")
    shares = shares.set_index(["kind", "name"])[[*PHASES, "net"]]
    sizes = shares.abs().max(axis=1).sort_values(ascending=False, kind="stable")
    shown = shares.loc[sizes.index[sizes >= _VISIBLE]].map(_in_percent)
    notes = []
    for kind, name, elasticity, where in typical[["kind", "name", "elasticity", "among"]].dropna().to_numpy():
        moves = f"{panel.target_name} by {elasticity:+.1f}%{where}"
        if kind == "trading days":
            notes.append(f"1% more {name} in a {panel.calendar.name} move {moves}.")
        elif _PRICE.search(name):
            notes.append(f'The elasticity of "{name}" is {elasticity:.1f}: a rise of 1% moves {moves}.')
    if idle := [name for kind, name in sizes.index[sizes < _VISIBLE] if kind == "event"]:
        notes.append(f"No effect was found for the event {listing(idle, 12)}.")
    if not len(shown) and not notes:
        return []
    if len(shown):
        whose = "For the median series, as" if panel.series_names else "As"
        notes.append(f"{whose} shares of what its own periods would usually have. lifts.csv has them all.")
    table = shown.rename(columns=str.capitalize).droplevel("kind").rename_axis("Name").reset_index()
    return [Section("Promotions, holidays and events", notes, [table] * bool(len(shown)))]


def _in_percent(share: float) -> str:
    return f"{share:+.0%}" if abs(share) >= _VISIBLE else "0%"
