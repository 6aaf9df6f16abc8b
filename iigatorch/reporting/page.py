"""The report as one self-contained HTML file."""

import base64
import hashlib
import json
import re
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

from iigatorch.core.version import VERSION
from iigatorch.reporting.exports import flattened
from iigatorch.reporting.figures import to_svg
from iigatorch.reporting.report import Report

_NUMERIC = re.compile(r"[-+<]?(?:[A-Z]{0,2}[$€£¥₹₩₽₺])?[\d.]|undefined|–|$")
_SAMPLED_ROWS = 60
_MOST_REMARKS = 20


def to_html(report: Report, settings: dict[str, Any]) -> bytes:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    # Matplotlib has escaped the text in its own drawings.
    environment.filters["svg"] = lambda figure: Markup(to_svg(figure))
    environment.filters["numeric_columns"] = _numeric_columns
    shown = {
        key: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for key, value in flattened(settings).items()
        if value not in (None, [], ())
    }
    script = _text("explorer.js") if any(section.explorer for section in report.findings) else ""
    # The page's policy lets this one script run, and no other.
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.from_string(_text("report.html.jinja")).render(
        report=report, settings=shown, version=VERSION, most_remarks=_MOST_REMARKS, script=Markup(script),
        script_hash=script_hash,
    ).encode()  # fmt: skip


def _text(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _numeric_columns(table: pd.DataFrame) -> list[bool]:
    """Which columns align to the right. The first one holds labels."""
    numeric = [all(map(_NUMERIC.match, map(str, column[:_SAMPLED_ROWS]))) for _, column in table.items()]
    return [False, *numeric[1:]]
