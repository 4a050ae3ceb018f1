"""The parts that every report is made of. All text is escaped, and nothing is loaded from outside the file."""

import base64
import io
import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from hil.output.format_numbers import figure
from hil.output.plan_names import capitalised
from hil.tables.writer import write_csv
from protocol.base.textfile import write_text

LONGEST_VALUE = 400
MOST_ROWS = 40
MISSING = "\N{EN DASH}"
LABEL_MEANINGS = {
    "measured": "read from a real clock, counter or sensor",
    "estimated": "a measurement passed through an assumption, such as CPU time multiplied by a nominal clock",
    "simulated": "from a virtual board or a simulated run",
    "modelled": "computed",
    "mixed": "a sum of several kinds",
}


@dataclass(frozen=True)
class Text:
    text: str
    is_code: bool = False


@dataclass(frozen=True)
class ReportTable:
    """A column is a heading, or a heading and the label of its numbers. None is shown as a dash."""

    columns: Sequence[str | tuple[str, str]]
    rows: Sequence[Sequence[object]]
    caption: str = ""

    def as_text(self) -> list[str]:
        """For a terminal."""
        headings = [column if isinstance(column, str) else "{} ({})".format(*column) for column in self.columns]
        rows = [headings, *([cell_text(value) for value in row] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return [*("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), self.caption]


@dataclass(frozen=True)
class Facts:
    items: Mapping[str, str]


@dataclass(frozen=True)
class Plot:
    """Also saved beside the report, as NAME.svg, with `data` as NAME.csv."""

    name: str
    figure: Figure
    caption: str
    data: Iterable[Mapping[str, object]]


@dataclass(frozen=True)
class Pictures:
    """PNG files by title."""

    images: Mapping[str, bytes]
    caption: str


Block = Text | ReportTable | Facts | Plot | Pictures


@dataclass(frozen=True)
class KeyFigure:
    """One large number. `label` says where it came from. A void one is struck out."""

    name: str
    value: str
    label: str
    beside: str = ""
    is_void: bool = False


@dataclass(frozen=True)
class Page:
    """One report. `alarms` void a number, and `caveats` qualify one.

    From the top, it shows the first two sentences of the `answer`, the `key_figures`, the alarms, the `overview`, the
    caveats, the rest of the answer, the `sections` and the `methods`.
    """

    title: str
    subtitle: str
    answer: Sequence[str]
    alarms: Sequence[str] = ()
    caveats: Sequence[str] = ()
    sections: Mapping[str, Sequence[Block]] = field(default_factory=dict)
    key_figures: Sequence[KeyFigure] = ()
    overview: Sequence[Block] = ()
    methods: str = ""
    notices: Sequence[str] = ()  # They follow the caveats, and are folded away if they are many.


def write_page(page: Page, path: Path, figures: Path) -> None:
    drawings = {}
    for plot in (
        block for blocks in (page.overview, *page.sections.values()) for block in blocks if isinstance(block, Plot)
    ):
        figures.mkdir(exist_ok=True)
        svg = io.StringIO()
        plot.figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        write_text(figures / f"{plot.name}.svg", svg.getvalue())
        write_csv(figures / f"{plot.name}.csv", plot.data)
        drawings[plot.name] = svg.getvalue().encode()
    environment = Environment(
        loader=PackageLoader("hil.report", "."), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters |= {
        "base64": lambda data: base64.b64encode(data).decode(),
        "capitalised": capitalised,
        "cell": cell_text,
        "keep_units": lambda text: re.sub(
            r"(?<=\d) (?=%|±|(J|s|dB|min|h|[kMGT]B|°C)\b)|(?<=±) ", "\N{NO-BREAK SPACE}", text
        ),
        "kind": lambda block: type(block).__name__,
    }
    template = environment.get_template("page.html")
    write_text(path, template.render(page=page, drawings=drawings, figures=figures.name, meanings=LABEL_MEANINGS))


def cell_text(value: object) -> str:
    if value is None:
        return MISSING
    return figure(value) if isinstance(value, float) else str(value)


def rest_of(rows: Sized, file: str) -> str:
    """Ends the caption of a table that was cut short."""
    return f" These are the first {MOST_ROWS} of {len(rows)}; {file} has all." if len(rows) > MOST_ROWS else ""


def scaled(value: float | None, unit: float) -> float | None:
    return None if value is None else value / unit


def listed(value: object) -> str:
    """Settings on one line."""
    if isinstance(value, dict):
        return ", ".join(f"{key} {listed(item)}" for key, item in value.items())
    if isinstance(value, float):
        return f"{value:.10g}"
    text = " ".join(map(listed, value)) if isinstance(value, list) else str(value)
    return text if len(text) <= LONGEST_VALUE else f"{text[:LONGEST_VALUE]}..."
