"""The report in a real browser."""

import base64
import hashlib
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import QUICK, cli, own_file

from iigatorch.reporting.explorer import Entry, Explorer

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
NAME = "销量</title><img src=x><script>$x$"
PROBE = """
const sizes = [...document.querySelectorAll("svg")].map(svg => svg.getBoundingClientRect());
document.body.dataset.found = JSON.stringify({
  charts: sizes.filter(size => size.width > 300 && size.height > 100).length,
  firstChartTop: sizes[0].top,
  overflows: document.documentElement.scrollWidth > innerWidth,
  injected: document.querySelectorAll("img, script").length - 1,
  answer: document.querySelector(".answer").textContent,
  title: document.querySelector("h1").textContent,
  labels: [...document.querySelectorAll("svg text")].map(text => text.textContent),
  headings: [...document.querySelectorAll("h2")].map(heading => heading.textContent),
});
"""
SEARCH_PROBE = """
setTimeout(() => {
  const root = document.getElementById("explorer"), input = root.querySelector("input");
  input.value = "东区 <B>17";
  input.dispatchEvent(new Event("input"));
  const svg = root.querySelector("svg"), box = svg.getBoundingClientRect();
  svg.dispatchEvent(new PointerEvent("pointermove", {clientX: box.right - 2}));
  document.body.dataset.found = JSON.stringify({
    name: root.querySelector("h3").textContent,
    tip: root.querySelector(".tip").innerText,
    rows: [...root.querySelectorAll("tbody tr")].map(row => [...row.cells].map(cell => cell.textContent)),
    marks: root.querySelectorAll(".odd").length,
    injected: root.querySelectorAll("b").length,
    folded: [...document.querySelectorAll("details:not([open]) h2")].map(heading => heading.textContent),
  });
}, 2000);
"""


def in_browser(page, probe=PROBE):
    """The page's policy stays, and allows the probe too."""
    allowed = f"'sha256-{base64.b64encode(hashlib.sha256(probe.encode()).digest()).decode()}'"
    page = re.sub(r"(img-src data:)(; script-src)?", lambda match: f"{match[1]}; script-src {allowed}", page, count=1)
    Path("probe.html").write_text(page.replace("</body>", f"<script>{probe}</script></body>"), encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    flags += ["--virtual-time-budget=20000"]
    flags += [f"--user-data-dir={Path('profile').resolve()}", "--window-size=800,900", "--dump-dom"]
    done = subprocess.run(
        [CHROMIUM, *flags, Path("probe.html").resolve().as_uri()], capture_output=True, check=True, timeout=60
    )
    return json.loads(html.unescape(re.search(r'data-found="([^"]*)"', done.stdout.decode())[1]))


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
@pytest.mark.parametrize(
    "command", [["train", *QUICK], ["forecast"], ["compare", *QUICK, "methods=[ga]"]], ids=lambda c: c[0]
)
def test_the_report_opens_with_the_answer_and_keeps_text_as_text(steel, command):
    table = steel[["year", "gdp", "steel_sales"]].rename(columns={"steel_sales": NAME, "gdp": "<b>产值"})
    page = (cli(*command, *own_file(table, target=NAME)).folder / "report.html").read_text(encoding="utf-8")
    assert not re.search(r"""(href=["'](?!#)|url\((?!#)|<link|<img|<script|@import)""", page)
    found = in_browser(page)
    assert (found["charts"], found["overflows"], found["injected"]) == (2 + 2 * (command[0] == "forecast"), False, 0)
    assert found["firstChartTop"] < 400
    assert NAME in found["title"]
    assert command[0] == "compare" or (NAME in found["answer"] and NAME in found["labels"])
    order = [
        next(i for i, heading in enumerate(found["headings"]) if word in heading)
        for word in ("Accuracy", "rivers", "Warnings", "Settings")
    ]
    assert order == sorted(order)


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_a_reader_finds_a_series_and_reads_the_values_of_the_csv():
    walks = 500 + 5 * np.random.default_rng(0).normal(size=(200, 24)).cumsum(axis=1)
    walks[17, 15] *= 10
    names, months = [f"东区 <b>{index}" for index in range(200)], pd.period_range("2022-01", periods=24, freq="M")
    table = pd.DataFrame({"store": np.repeat(names, 24), "month": np.tile(months, 200), "y": walks.ravel()})
    result = cli(
        "forecast",
        *own_file(table, target="y", time="month"),
        "data.series=store",
        "members=4",
        "backtests=0",
        "horizon=3",
    )
    assert "Across 200 series" in result.text
    assert len(result.out.splitlines()) < 60
    page, expected = (result.folder / "report.html").read_text(encoding="utf-8"), result.csv("forecast")[51:54]
    found = in_browser(page, SEARCH_PROBE)
    assert (found["name"], found["marks"], found["injected"]) == (names[17], 1, 0)
    assert [row[:3] for row in found["rows"]] == [
        [row.month, f"{row.forecast:.1f}", f"{row.lo_80:.1f} to {row.hi_80:.1f}"] for row in expected.itertuples()
    ]
    assert found["tip"].splitlines()[:2] == ["2024-03", f"Forecast: {expected['forecast'].iloc[-1]:.1f}"]
    assert {"Training", "Settings"} <= set(found["folded"])
    # Without scripts, a table has them all.
    assert all(f"<td>{html.escape(name)}</td>" in page for name in names)
    assert len(page.encode()) < 500_000


def test_a_thousand_long_series_fit_into_four_megabytes():
    random, days = np.random.default_rng(0), np.arange(1500)
    entries = [
        Entry(f"product {index}", "", days[:1135], days[1135:], random.uniform(0, 1e6, 1135), days[:0],
              np.sort(random.uniform(0, 1e6, (365, 5))))
        for index in range(100)
    ]  # fmt: skip
    assert len(Explorer(list(map(str, days)), [80, 95], "", entries * 10).packed()) < 4_000_000
