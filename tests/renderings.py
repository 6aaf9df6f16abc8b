"""A known table of sales, written as many systems would export it, and a verdict on how it is read."""

import csv
import datetime
import gzip
import io
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xlsxwriter

from iigatorch.commands.source import DataSource
from iigatorch.core.errors import ChoiceNeeded, InputError
from iigatorch.forecasting.data.from_table import read_panel
from iigatorch.forecasting.settings import ForecastSettings

# Months in full and short, weekdays, and the words for product, month, year, sales and total.
LANGUAGES = {
    "en": (
        "January February March April May June July August September October November December",
        "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec",
        "Monday Tuesday Wednesday Thursday Friday Saturday Sunday",
        "Product Month Year Sales Total",
    ),
    "de": (
        "Januar Februar März April Mai Juni Juli August September Oktober November Dezember",
        "Jan Feb Mrz Apr Mai Jun Jul Aug Sep Okt Nov Dez",
        "Montag Dienstag Mittwoch Donnerstag Freitag Samstag Sonntag",
        "Artikel Monat Jahr Umsatz Summe",
    ),
    "fr": (
        "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
        "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
        "lundi mardi mercredi jeudi vendredi samedi dimanche",
        "Produit Mois Année Ventes Total",
    ),
    "es": (
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
        "ene feb mar abr may jun jul ago sep oct nov dic",
        "lunes martes miércoles jueves viernes sábado domingo",
        "Producto Mes Año Ventas Total",
    ),
    "it": (
        "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
        "gen feb mar apr mag giu lug ago set ott nov dic",
        "lunedì martedì mercoledì giovedì venerdì sabato domenica",
        "Prodotto Mese Anno Vendite Totale",
    ),
    "nl": (
        "januari februari maart april mei juni juli augustus september oktober november december",
        "jan feb mrt apr mei jun jul aug sep okt nov dec",
        "maandag dinsdag woensdag donderdag vrijdag zaterdag zondag",
        "Product Maand Jaar Omzet Totaal",
    ),
    "ru": (
        "Январь Февраль Март Апрель Май Июнь Июль Август Сентябрь Октябрь Ноябрь Декабрь",
        "янв фев мар апр май июн июл авг сен окт ноя дек",
        "понедельник вторник среда четверг пятница суббота воскресенье",
        "Товар Месяц Год Продажи Итого",
    ),
}
MONTHS = ["%Y-%m", "{short} %Y", "{full} %Y", "{short}-%y", "%m/%Y", "%m.%Y", "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", None]
DATES = [
    "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%y/%m/%d", "%m/%d/%y", "%d {full} %Y", "%d-{short}-%y",
    "{weekday}, %d {full} %Y", "{short} %d, %Y %I:%M:%S %p PST", "%Y-%m-%d %H:%M CET", "%Y%m%d", None,
]  # fmt: skip
PRODUCTS = ["Green tea", "Coffee beans", "Hot chocolate", "Total Care soap", "Oat milk", "Mugs"]
LAYOUTS = [
    "long",
    "label once",
    "parts",
    "orders",
    "orders",
    "wide",
    "years above",
    "compact",
    "tabular",
    "grid",
    "columns",
]


class Rendering:
    """`truth` has a row for each product and a column for each month."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.layout, self.split = (
            self.pick(LAYOUTS),
            self.pick(["no", "no", "files", "sheets", "pasted", "zip", "gzip"]),
        )
        words = [text.split() for text in LANGUAGES[self.pick(["en", *LANGUAGES])]]
        self.full, self.short, self.weekdays, (self.product, self.month, self.year, self.sales, self.total) = words
        start = f"{random.integers(2012, 2022)}-{self.pick([1, 1, 4, 9]):02}"
        months = pd.period_range(start, periods=random.integers(14, 49), freq="M")
        names = list(random.permutation(PRODUCTS)[: random.integers(2, 7)])
        sizes = 10 ** random.uniform(1.5, 4) * random.uniform(1, 4, (len(names), 1))
        self.digits = self.pick([0, 2])
        self.truth = pd.DataFrame(sizes * random.lognormal(0, 0.2, (len(names), len(months))), names, months)
        self.truth = self.truth.round(self.digits)
        self.has_subtotals, self.has_total, self.has_title, self.has_stray, self.is_respelt = (
            random.random(5) < 0.4
        ).tolist()
        self.is_workbook = self.split == "sheets" or (self.split not in ("pasted", "gzip") and random.random() < 0.3)
        self.form = self.pick((DATES if self.layout == "orders" else MONTHS)[: None if self.is_workbook else -1])
        self.delimiter = self.pick([",", ",", ";", "\t"])

    def __repr__(self):
        flags = [name for name, value in vars(self).items() if name.startswith(("has_", "is_")) and value]
        return f"{self.layout}, {self.form}, {self.short[2]}, split: {self.split}, {flags}"

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def write(self, folder):
        """The source that names what was written."""
        is_by_time = self.layout in ("long", "label once", "parts", "orders", "grid", "columns")
        is_split = self.split in ("files", "sheets", "zip") or (self.split == "pasted" and is_by_time)
        years = self.truth.columns.year
        pieces = [self.truth.loc[:, years == year] for year in years.unique()] if is_split else [self.truth]
        if len(pieces) > 1 and pieces[-1].shape[1] < 3:
            pieces[-2:] = [pd.concat(pieces[-2:], axis=1)]
        tables = [self._framed(getattr(self, f"_{self.layout.replace(' ', '_')}")(piece)) for piece in pieces]
        if self.split == "pasted":
            tables = [[row for table in tables for row in table]]
        suffix, folder = "xlsx" if self.is_workbook else "csv", Path(folder)
        groups = [tables] if self.split == "sheets" else [[table] for table in tables]
        files = {f"sales{place}.{suffix}": self._bytes(group) for place, group in enumerate(groups)}
        if self.split == "gzip":
            files = {f"{name}.gz": gzip.compress(raw) for name, raw in files.items()}
        if self.split == "zip":
            with zipfile.ZipFile(folder / "sales.zip", "w") as archive:
                for name, raw in files.items():
                    archive.writestr(name, raw)
        else:
            for name, raw in files.items():
                (folder / name).write_bytes(raw)
        return DataSource(path=str(folder), sheet="all" if self.split == "sheets" else None)

    def _time(self, moment):
        moment = moment.to_timestamp() if isinstance(moment, pd.Period) else moment
        if self.form is None:
            return moment.to_pydatetime()
        words = {"short": self.short, "full": self.full}
        form = self.form.format(
            weekday=self.weekdays[moment.weekday()], **{k: v[moment.month - 1] for k, v in words.items()}
        )
        return moment.strftime(form)

    def _name(self, name):
        return self.pick([name, name, name, name.upper(), name.replace(" ", "\xa0")]) if self.is_respelt else name

    def _framed(self, rows):
        title = [[f"{self.sales} 2024"], ["Exported:", "2024-05-06"], []] if self.has_title else []
        return [*title, *rows]

    def _long(self, truth, name=None):
        rows = [[self.product, self.month, self.sales]]
        for product, values in truth.iterrows():
            for place, (month, value) in enumerate(values.items()):
                rows.append([name(product, place) if name else self._name(product), self._time(month), value])
            rows += [[f"{product} {self.total}", "", values.sum()]] * self.has_subtotals
        return rows + [[self.total, "", np.nansum(truth)]] * self.has_total

    def _label_once(self, truth):
        return self._long(truth, lambda product, place: "" if place else product)

    def _parts(self, truth):
        rows = [[self.year, self.month, self.product, self.sales]]
        for month, values in truth.items():
            rows += [
                [str(month.year), self.full[month.month - 1], self._name(name), value] for name, value in values.items()
            ]
        return rows + [[self.total, "", "", np.nansum(truth)]] * self.has_total

    def _orders(self, truth):
        rows = [["order_id", "date", self.product, self.sales]]
        for month, values in truth.items():
            orders = []
            for name, value in values.items():
                cuts = np.sort(self.random.uniform(0, value, self.random.integers(2, 9))).round(self.digits)
                orders += [(self._name(name), part) for part in np.diff(cuts, prepend=0, append=value)]
            days = np.sort(
                np.r_[0, month.days_in_month - 1, self.random.integers(0, month.days_in_month, len(orders) - 2)]
            )
            for day, place in zip(days, self.random.permutation(len(orders)), strict=True):
                moment = month.to_timestamp() + pd.Timedelta(
                    days=day, minutes=self.random.integers(1440) * ("%M" in str(self.form))
                )
                rows.append([f"A{month.ordinal}{len(rows):04}", self._time(moment), *orders[place]])
            last = self._time(month.end_time.floor("D"))
            rows += [["", last if self.has_total else "", self.total, values.sum()]] * self.has_subtotals
        if self.has_stray:
            stray = pd.Timestamp(self.pick(["1970-01-01", "2049-12-31"]))
            rows.insert(1, ["A0", self._time(stray), truth.index[0], 500.0])
        return rows + [[self.total, "", "", np.nansum(truth)]] * (self.has_total and not self.has_stray)

    def _across(self, truth, labelled, header=None):
        """`labelled` has each row's labels and values."""
        years, top, below = truth.columns.year, [], []
        for year in years.unique():
            for place, month in enumerate(truth.columns[years == year]):
                top.append("" if place else str(year))
                below.append(self.short[month.month - 1] if self.layout == "years above" else self._time(month))
            top += [f"{year} {self.total}"] * self.has_subtotals
            below += ["" if self.layout == "years above" else str(year)] * self.has_subtotals
        header = header or [self.product]
        rows = [[""] * len(header) + top + [""] * self.has_total] * (self.layout == "years above")
        rows.append(header + below + [self.total] * self.has_total)
        for labels, values in [*labelled, *[([self.total] + [""] * (len(header) - 1), truth.sum())] * self.has_total]:
            cells = [cell for _, own in values.groupby(years) for cell in [*own, *[own.sum()] * self.has_subtotals]]
            rows.append([*labels, *cells, *[values.sum()] * self.has_total])
        return rows

    def _wide(self, truth):
        return self._across(truth, [([name], values) for name, values in truth.iterrows()])

    _years_above = _wide

    def _compact(self, truth):
        self.has_total, rows = True, []
        for category, part in (("Drinks", truth[:-1]), ("Others", truth[-1:])):
            rows += [([category], part.sum()), *(([name], values) for name, values in part.iterrows())]
        return self._across(truth, rows)

    def _tabular(self, truth):
        rows = []
        for category, part in (("Drinks", truth[:-1]), ("Others", truth[-1:])):
            rows += [(["" if place else category, name], part.loc[name]) for place, name in enumerate(part.index)]
            rows.append(([f"{category} {self.total}", ""], part.sum()))
        return self._across(truth, rows, ["Category", self.product])

    def _grid(self, truth):
        rows = [[self.product, self.year, *self.short] + [self.total] * self.has_total]
        for name, values in truth.iterrows():
            for year, own in values.groupby(truth.columns.year):
                cells = own.set_axis(own.index.month).astype(object).reindex(range(1, 13), fill_value="")
                rows.append([name, str(year), *cells, *[own.sum()] * self.has_total])
        return rows

    def _columns(self, truth):
        rows = [[self.month, *truth.index] + [self.total] * self.has_subtotals]
        rows += [[self._time(month), *own, *[own.sum()] * self.has_subtotals] for month, own in truth.items()]
        return rows + [[self.total, *truth.sum(axis=1), *[np.nansum(truth)] * self.has_subtotals]] * self.has_total

    def _bytes(self, tables):
        if not self.is_workbook:
            mark, text = "," if self.delimiter == ";" else ".", io.StringIO()
            rows = (
                [f"{c:.{self.digits}f}".replace(".", mark) if isinstance(c, float) else c for c in row]
                for row in tables[0]
            )
            csv.writer(text, delimiter=self.delimiter).writerows(rows)
            return text.getvalue().encode()
        with xlsxwriter.Workbook(raw := io.BytesIO(), {"in_memory": True, "default_date_format": "yyyy-mm-dd"}) as book:
            for table in tables:
                sheet = book.add_worksheet()
                for number, row in enumerate(table):
                    sheet.write_row(number, 0, [c if isinstance(c, float | datetime.date) else str(c) for c in row])
        return raw.getvalue()


def verdict(rendering, folder):
    """One of read, suggested, refused and wrong, and then the message or the fault."""

    def read(data):
        return read_panel(*data.read_series(), ForecastSettings())

    source, outcome = rendering.write(folder), "read"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            panel, account = source.tried(read)
        except ChoiceNeeded as question:
            settings = {key.removeprefix("data."): value for key, value in question.options[0].items()}
            (panel, account), outcome = read(replace(source, **settings)), "suggested"
        except InputError as error:
            return "refused", str(error)
    histories = [
        pd.Series(one.target, pd.PeriodIndex(panel.times(place, np.arange(-len(one.target), 0)), freq="M"))
        for place, one in enumerate(panel)
    ]
    truth, reading = rendering.truth, account.table()
    # A suggestion may name a single column, and may sum orders over all products.
    if panel.target_name in truth.index:
        expected = truth.loc[[panel.target_name]]
    elif rendering.layout == "orders" and not panel.series_names:
        expected = truth.sum().to_frame().T
    elif panel.series_names == ("Category",) and len(truth) == 2:
        # Each category has one product, so it tells them apart.
        expected = truth
    else:
        names = [" ".join(key[-1].split()).lower() for key in panel.keys]
        expected = truth.rename(str.lower).reindex(dict.fromkeys([*names, *truth.index.str.lower()]))
    found = pd.DataFrame(histories).dropna(axis=1, how="all")
    if found.shape != expected.shape or not found.columns.equals(expected.columns):
        return "wrong", f"{found.shape} from {found.columns[0]} for {expected.shape} from {expected.columns[0]}"
    if not np.allclose(found, expected, atol=0.01):
        return "wrong", "other values"
    if not np.isclose(reading["amount"][reading["fate"] == "used"].sum(), np.nansum(expected)):
        return "wrong", "the account"
    return outcome, ""
