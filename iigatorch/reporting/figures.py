"""The look that all charts share, and their export. Nothing here touches pyplot's global state."""

import contextlib
import functools
import io
import logging
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import ScaledTranslation

from iigatorch.core.errors import quoted, warn
from iigatorch.core.formats import Amounts
from iigatorch.core.processes import in_processes, process_count

INK, BLUE, ORANGE, GREY = "#1f2933", "#1f6fb2", "#d9680f", "#8793a0"
PALETTE = [BLUE, ORANGE, "#2a9d6f", "#c23b57", "#7b5cb8", "#8c6240", "#d667b5", "#1aa7b8", "#9a9a1f", GREY]
_CHINESE_FONTS = (
    "Noto Sans CJK",
    "Source Han Sans",
    "Microsoft YaHei",
    "SimHei",
    "PingFang",
    "Hiragino Sans GB",
    "WenQuanYi",
)
# In inches: round the labels, of a digit, of a line of text, and of the last label beyond its axis.
_MARGIN, _DIGIT_WIDTH, _LINE, _OVERHANG = 0.16, 0.086, 0.18, 0.3
# So many fit into a legend's line below half a page.
_LEGEND_CHARACTERS = 64
_NUMBER = re.compile(r"[-+−\d.,e]*")


class Chart(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return to_png(self, dpi=100)


@functools.cache
def _style() -> dict[Any, Any]:
    installed = sorted(
        {font.name for font in font_manager.fontManager.ttflist}, key=lambda name: (" SC" not in name, name)
    )
    return {
        "font.family": ["DejaVu Sans", *[name for name in installed if name.startswith(_CHINESE_FONTS)][:1]],
        "font.size": 9.5,
        # A dollar sign in a column's name is not mathematics.
        "text.parse_math": False,
        "text.usetex": False,
        # Text stays text in a page, so the reader's own fonts draw any script.
        "svg.fonttype": "none",
        "svg.hashsalt": "iigatorch",
        # Journals refuse Type 3 fonts.
        "pdf.fonttype": 42,
        "axes.spines.top": False, "axes.spines.right": False, "axes.edgecolor": GREY, "axes.axisbelow": True,
        "axes.grid": True, "grid.color": "#e8ecf0", "axes.titlelocation": "left", "axes.titlesize": 10.5,
        "xtick.color": GREY, "ytick.color": GREY, "xtick.labelcolor": INK, "ytick.labelcolor": INK,
        "axes.titley": 1.0, "legend.frameon": False, "axes.formatter.use_mathtext": False,
    }  # fmt: skip


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    log = logging.getLogger("matplotlib.font_manager")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with matplotlib.rc_context(_style()), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied|Data has no positive")
            yield
    finally:
        log.setLevel(level)


@contextlib.contextmanager
def chart(panels: int = 1, height: float = 3.5, columns: int = 2) -> Iterator[tuple[Chart, list[Axes]]]:
    columns = min(columns, panels)
    rows = -(-panels // columns)
    with _styled():
        figure = Chart(figsize=(8.4, height * rows), layout="constrained")
        yield figure, [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]


def single(draw: Callable[..., object], *arguments: Any) -> Chart:
    """One panel, as wide as a journal's page allows beside its margins."""
    with _styled():
        figure = Chart(figsize=(5.6, 3.7), layout="constrained")
        draw(figure.add_subplot(), *arguments)
        estimate_margins(figure)
    return figure


def estimate_margins(figure: Figure) -> None:
    """For one row of panels. Matplotlib's own layout measures every label, which takes as long as drawing.

    The width of a number follows from its length. A figure with other labels keeps the measured layout.
    """
    gaps = []
    for axes in figure.axes:
        if axes.get_label() == "<colorbar>":
            return
        labels = axes.yaxis.get_major_formatter().format_ticks(list(axes.yaxis.get_majorticklocs()))
        if figure.legends or not all(map(_NUMBER.fullmatch, labels)):
            return
        gaps.append(_MARGIN + _DIGIT_WIDTH * max(map(len, labels), default=0) + _LINE * bool(axes.get_ylabel()))
    (width, height), count = figure.get_size_inches(), len(gaps)
    legends = [-(-len(own.texts) // _legend_columns(own.texts)) for axes in figure.axes if (own := axes.get_legend())]
    bottom = _MARGIN + _LINE * (
        1 + any(axes.get_xlabel() for axes in figure.axes) + max(legends, default=0) + 0.3 * bool(legends)
    )
    figure.set_layout_engine(None)
    for place, (axes, gap) in enumerate(zip(figure.axes, gaps, strict=True)):
        left, length = place / count + gap / width, 1 / count - (gap + _OVERHANG) / width
        axes.set_position((left, bottom / height, length, 1 - (bottom + _MARGIN + _LINE) / height))


def legend_below(axes: Axes, handles: Sequence[Any] | None = None, labels: Sequence[str] | None = None) -> None:
    """Under the axis' label, where it can hide no data. Set that label first."""
    handles, labels = axes.get_legend_handles_labels() if handles is None else (handles, labels or [])
    drop = ScaledTranslation(0, -_LINE * (1.3 + bool(axes.get_xlabel())), axes.figure.dpi_scale_trans)
    axes.legend(
        handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=axes.transAxes + drop,
        ncols=_legend_columns(labels), fontsize=8, borderaxespad=0.2, columnspacing=1.2,
    )  # fmt: skip


def shared_legend(figure: Figure, axes: Axes) -> None:
    """One panel's, for them all."""
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize=8)


def _legend_columns(labels: Sequence[Any]) -> int:
    longest = max((len(own if isinstance(own, str) else own.get_text()) for own in labels), default=0)
    return max(1, _LEGEND_CHARACTERS // (longest + 7))


def short(text: object, most: int = 48) -> str:
    """A label on one line, without the control characters that XML forbids."""
    line = "".join(character if character.isprintable() else " " for character in str(text))
    return line if len(line) <= most else line[: most - 1] + "…"


def plain_numbers(axis: Any, unit: str = "") -> None:
    amounts = Amounts(unit)

    def label(value: float, _: object) -> str:
        return "−" * int(value < 0) + f"{abs(value) * amounts.factor:,.12g}".join(amounts.affixes)

    axis.set_major_formatter(FuncFormatter(label))


def log_scale(axes: Axes) -> None:
    """With plain labels: the usual ones are set as mathematics, which is switched off and slow."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    if high < 10 * low:
        axes.yaxis.set_major_locator(MaxNLocator(5))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    axes.minorticks_off()


def time_axis(axes: Axes, times: np.ndarray, ticks: int = 8) -> None:
    if times.dtype.kind == "M":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        locator = AutoDateLocator(minticks=3, maxticks=ticks + 2)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(ticks, integer=True, steps=[1, 2, 5, 10]))
        axes.ticklabel_format(axis="x", useOffset=False, style="plain")


def to_png(figure: Figure, dpi: int = 300) -> bytes:
    return _exported(figure, format="png", dpi=dpi, metadata={"Software": None}, pil_kwargs={"compress_level": 2})


def figure_files(figures: Mapping[str, Figure]) -> dict[str, bytes]:
    def exported(kinds: list[str]) -> dict[str, bytes]:
        return {
            f"{name}.{kind}": to_png(figure) if kind == "png" else _to_pdf(figure)
            for name, figure in figures.items()
            for kind in kinds
        }

    _warn_of_missing_glyphs(figures.values())
    shares = in_processes(exported, ["png", "pdf"], process_count())
    return dict(sorted(file for share in shares for file in share.items()))


def _warn_of_missing_glyphs(figures: Iterable[Figure]) -> None:
    """In a page the reader's own fonts draw the text, but a picture has only those of this machine."""
    texts = {text.get_text() for figure in figures for text in figure.findobj(Text) if not text.get_text().isascii()}
    with _styled():
        paths = [font_manager.findfont(family) for family in _style()["font.family"]] if texts else []
    known = {code for path in paths for code in font_manager.get_font(path).get_charmap()}
    if boxed := sorted(text for text in texts if any(ord(own) not in known for own in text if own.isprintable())):
        warn(
            f"The PNG and PDF figures show boxes in {quoted(boxed, 3)}, because no font here has those characters. For "
            "Chinese, Japanese or Korean, install Noto Sans CJK, and delete matplotlib's font cache."
        )


def _to_pdf(figure: Figure) -> bytes:
    return _exported(figure, format="pdf", metadata=dict.fromkeys(("Creator", "Producer", "CreationDate")))


def to_svg(figure: Figure) -> str:
    text = _exported(figure, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))).decode()
    return text[text.index("<svg") :]


def _exported(figure: Figure, **options: Any) -> bytes:
    buffer = io.BytesIO()
    with _styled():
        figure.savefig(buffer, **options)
    return buffer.getvalue()
