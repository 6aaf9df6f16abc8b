"""Known sales of 30 to 300,000 rows, in some dialect and with at most one trap, and a verdict on their reading."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from iigatorch.commands.source import DataSource
from iigatorch.core.errors import ChoiceNeeded, DataNote, InputError
from iigatorch.forecasting.data.from_table import read_panel
from iigatorch.forecasting.settings import ForecastSettings

CZECH = "leden únor březen duben květen červen červenec srpen září říjen listopad prosinec"
# Decimals, the thousands separator and decimal mark, and what stands round the digits.
NUMBERS = {
    "plain": (2, "", ".", "{}"),
    "whole": (0, "", ".", "{}"),
    "Swiss dash": (0, "’", ".", "CHF {}.–"),
    "Dutch dash": (0, ".", ",", "€ {},-"),
    "accounts": (2, ",", ".", " $ {} "),
    "points for thousands": (0, ".", ",", "{}"),
    "pesos": (0, ".", ",", "${}"),
    "rupiah": (0, ".", ",", "Rp{}"),
    "won": (0, ",", ".", "{}원"),
    "roubles": (2, "\xa0", ",", "{} руб."),
}
DAYS = {
    "ISO": lambda t: t.strftime("%Y-%m-%d"),
    "seven decimals": lambda t: t.strftime("%Y-%m-%d 17:59:32.0000000"),
    "dots": lambda t: t.strftime("%d.%m.%Y 08:15"),
    "Korean": lambda t: f"{t.year}. {t.month}. {t.day}.",
    "Oracle": lambda t: t.strftime("%d-%b-%y 05.59.32.000000000 PM").upper(),
    "digits": lambda t: t.strftime("%d%m%Y"),
    "epoch": lambda t: str(int(t.timestamp()) + 40_000),
    "Czech": lambda t: f"{t.day}. {CZECH.split()[t.month - 1]} {t.year}",
}
MONTHS = {
    "ISO": lambda t: t.strftime("%Y-%m"),
    "year dot month": lambda t: t.strftime("%Y.%m"),
    "SAP": lambda t: t.strftime("0%m.%Y"),
    "Czech": lambda t: f"{CZECH.split()[t.month - 1]} {t.year}",
}
# Each trap, with what a message must say unless the sums come out right.
OF_ORDERS = {
    "none": None,
    "inch marks": None,
    "line breaks": None,
    "ruled header": None,
    "subtotals": None,
    "carried forward": None,
    "blank label": None,
    "open quote": "a quote is never closed|Check the quotation marks",
    "unquoted thousands": "thousands separator has split|cells where the table has",
    "order totals": "total of an order",
    "credits": '"type" .*Credit Note',
    "budget rows": '"scenario" .*Budget',
    "Buddhist years": "Buddhist|is not a date",
}
OF_MONTHS = {
    "none": None,
    "budget": None,
    "prices": None,
    "blocks": None,
    "numbered": None,
    "running totals": "running total",
    "future zeros": "yet to come",
    "a total of most": "named like a total",
}


class Export:
    def __init__(self, seed, rows=None):
        self.random = random = np.random.default_rng(seed)
        self.rows = rows or round(10 ** random.uniform(np.log10(30), np.log10(300_000)))
        self.trap = [*OF_ORDERS, *(f"monthly {name}" for name in OF_MONTHS)][seed % (len(OF_ORDERS) + len(OF_MONTHS))]
        self.is_monthly, self.trap = self.trap.startswith("monthly"), self.trap.removeprefix("monthly ")
        self.is_wide = self.trap in ("blocks", "numbered") or (self.is_monthly and random.random() < 0.3)
        self.numbers = random.choice(list(NUMBERS)[: 7 if self.is_wide else None])
        self.times = random.choice(["ISO", "SAP"] if self.is_wide else list(MONTHS if self.is_monthly else DAYS))
        self.delimiter = str(random.choice([",", ";", "\t"]))
        if self.times == "Czech" and self.numbers == "won":
            self.numbers = "roubles"
        if self.trap == "unquoted thousands":
            self.numbers, self.delimiter = "plain", ","

    def __repr__(self):
        return f"{self.trap}, {self.rows} rows, {self.numbers}, {self.times}, {self.delimiter!r}, wide: {self.is_wide}"

    def write(self, folder):
        """The source. `truth` then has the sales of each month, and `lines` the rows that must be accounted for."""
        table = self._months() if self.is_monthly else self._orders()
        table = table.assign(amount=[self._number(value) for value in table["amount"].tolist()])
        lines = self._wide(table) if self.is_wide else self._long(table)
        self.lines = len(lines) - 1
        ending = str(self.random.choice(["\n", "\r\n"]))
        path = Path(folder, "sales.csv")
        path.write_bytes((ending.join(lines) + ending * int(self.random.integers(3))).encode())
        if self.is_monthly:
            series = [name for name in ("product", "measure") if name in table]
            return DataSource(path=str(path), **{} if self.is_wide else {"target": "amount", "series": tuple(series)})
        series = "product" if self.trap == "blank label" else None
        return DataSource(path=str(path), target="amount", frequency="month", series=series)

    def _amounts(self, *shape):
        return self.random.lognormal(6.5, 0.7, shape).round(NUMBERS[self.numbers][0])

    def _orders(self):
        random, count = self.random, self.rows
        months = pd.period_range("2022-01", periods=int(np.clip(count // 10, 3, 24)), freq="M")
        days = pd.date_range(months[0].start_time, months[-1].end_time)
        dates = days[np.sort(np.r_[0, len(days) - 1, random.integers(0, len(days), count - 2)])]
        table = pd.DataFrame({"order_id": [f"R-{number}" for number in range(count)], "date": dates})
        table["product"], table["amount"] = random.choice(["Tea", "Cocoa", "Coffee"], count), self._amounts(count)
        table.loc[[1, 2], "amount"] = [1020, 0]
        place, some = int(random.integers(3, count - 3)), random.random(count) < 0.1
        some[3:9] = True
        is_sold = (table.index != place) | (self.trap != "blank label")
        is_sold &= ~some | (self.trap not in ("credits", "budget rows"))
        self.truth = table[is_sold].groupby(table["date"].dt.to_period("M"))["amount"].sum().reindex(months).fillna(0)
        sums = table["amount"].cumsum().round(2)
        if self.trap == "inch marks":
            table.loc[some, "product"] = 'TV 32" black'
        elif self.trap == "line breaks":
            table.loc[place, "product"] = f'"Tea{self.delimiter}\ngreen"'
            table = table.rename(columns={"product": '"product\nname"'})
        elif self.trap == "open quote":
            table.loc[[place, min(count - 1, place + 9)], "product"] = ['"Best TV', random.choice(["Tea", 'TV 32"'])]
        elif self.trap == "blank label":
            table.loc[place, "product"] = ""
        elif self.trap == "credits":
            table["type"] = np.where(some, "Credit Note", "Invoice")
        elif self.trap == "budget rows":
            table["scenario"] = np.where(some, "Budget", "Actual")
        elif self.trap == "order totals":
            table = pd.concat([table, table[some].assign(product="Mugs")])
        elif self.trap == "subtotals":
            by_month = table.groupby(table["date"].dt.to_period("M"))
            table = pd.concat(
                [table, by_month.tail(1).assign(order_id="Subtotal", amount=by_month["amount"].sum().array)]
            )
        elif self.trap == "carried forward":
            page = max(24, count // 40)
            table = pd.concat([table, table.assign(order_id="c/f", product="-", amount=sums)[page::page]])
        return table.sort_index(kind="stable")

    def _months(self):
        months = pd.period_range("2022-01", periods=24 if self.rows > 50 else 14, freq="M")
        # A series takes as long to read as many rows do.
        count = int(np.clip(self.rows // len(months), 2 + 4 * (self.trap == "a total of most"), 2000))
        sales = pd.DataFrame(self._amounts(len(months), count), months, [f"item {place}" for place in range(count)])
        self.truth, parts = sales.sum(axis=1), {"": sales}
        if self.trap in ("budget", "prices", "blocks"):
            names = {"budget": ("Actual", "Budget"), "prices": ("Quantity", "Price"), "blocks": ("UNITS", "COST")}
            parts = dict(zip(names[self.trap], (sales, sales + 100), strict=True))
        elif self.trap == "running totals":
            parts[""] = sales.groupby(months.year).cumsum()
        elif self.trap == "future zeros":
            parts[""] = sales.reindex(pd.period_range(months[0], periods=len(months) + 4), fill_value=0.0)
        elif self.trap == "a total of most":
            parts[""] = sales.assign(TotalUK=sales.iloc[:, self.random.permutation(count)[: -count // 5]].sum(axis=1))
        table = pd.concat({name: own.unstack() for name, own in parts.items()}, names=["measure", "product", "date"])
        table = table.reset_index(name="amount")
        table["date"] = table["date"].dt.to_timestamp()
        return table.drop(columns="measure") if "" in parts else table

    def _number(self, value):
        if self.trap == "unquoted thousands":
            return f"{value:,.2f}"
        decimals, group, mark, form = NUMBERS[self.numbers]
        digits = f"{value:,.{decimals}f}".translate({ord(","): group, ord("."): mark})
        text = form.format("-" if self.numbers == "accounts" and not value else digits)
        return f'"{text}"' if self.delimiter in text else text

    def _time(self, moment):
        text = (MONTHS if self.is_monthly else DAYS)[self.times](moment)
        return f"{moment.day}/{moment.month}/{moment.year + 543}" if self.trap == "Buddhist years" else text

    def _long(self, table):
        table = table.assign(date=table["date"].map({day: self._time(day) for day in table["date"].unique()}))
        table = table.rename(columns={"date": "month"}) if self.is_monthly else table
        header = [*table, *["note"] * (self.trap == "unquoted thousands")]
        ruled = [["-" * len(name) for name in header]] * (self.trap == "ruled header")
        footer = [[f"({len(table)} rows affected)"]] * (self.trap == "ruled header")
        return list(map(self.delimiter.join, [header, *ruled, *table.to_numpy(object).tolist(), *footer]))

    def _wide(self, table):
        labels = [name for name in ("measure", "product") if name in table]
        wide = table.set_index([*labels, "date"])["amount"].unstack(sort=False)
        numbered = [f"W{place + 1:03}" for place in range(wide.shape[1])]
        header = [*labels, *(numbered if self.trap == "numbered" else map(self._time, wide.columns))]
        rows = [header, *wide.reset_index().to_numpy(object).tolist()]
        if self.trap == "blocks":
            rows = [own[1:] for own in rows]
            rows = [["UNITS"], *rows[: 1 + len(wide) // 2], ["COST"], rows[0], *rows[1 + len(wide) // 2 :]]
        return list(map(self.delimiter.join, rows))


def verdict(export, folder):
    """One of read, suggested, named and wrong, and what was wrong. A trap that is not mended must be named."""

    def read(data):
        return read_panel(*data.read_series(), ForecastSettings())

    source, outcome = export.write(folder), "read"
    cause = (OF_MONTHS if export.is_monthly else OF_ORDERS)[export.trap]
    while True:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                panel, account = source.tried(read)
                break
            except ChoiceNeeded as question:
                settings = {key.removeprefix("data."): value for key, value in question.options[0].items()}
                source, outcome = replace(source, **settings), "suggested"
            except InputError as error:
                return ("named", "") if cause and re.search(cause, str(error)) else ("wrong", str(error))
    said = "\n".join(str(own.message) for own in caught if not issubclass(own.category, DataNote))
    if account.table()["rows"].sum() != export.lines:
        return "wrong", "the rows of the account"
    found = pd.concat(
        pd.Series(one.target, panel.ordinals(place, np.arange(-len(one.target), 0)))
        for place, one in enumerate(panel)
        if not panel.is_another_measure[place]
    )
    found = found.groupby(level=0).sum()
    if (
        len(found) == len(export.truth)
        and np.allclose(found, export.truth, atol=0.02)
        and export.trap != "Buddhist years"
    ):
        is_expected = cause or export.trap in ("ruled header", "carried forward", "blank label", "blocks")
        false_alarms = [line for line in said.splitlines() if not is_expected and "read as thousands" not in line]
        return ("wrong", f"a false alarm: {false_alarms}") if false_alarms else (outcome, "")
    return ("named", "") if cause and re.search(cause, said) else ("wrong", f"other values. {said}")
