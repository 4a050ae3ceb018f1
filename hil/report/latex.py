"""A report's parts for a paper: each figure as a PDF one column wide, and each table and the methods as LaTeX.

The files need only the graphicx package. Every one is a float or a paragraph to \\input, and report.tex shows them all.
"""

import io
import re
import textwrap
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from hil.output import plotting
from hil.output.plan_names import capitalised
from hil.report.page import Block, Page, Plot, ReportTable, cell_text
from protocol.base.textfile import write_bytes, write_text

MM_PER_IN = 25.4
GUTTER_IN = 0.2
LETTER_IN, CELL_GAP_IN = 0.058, 0.11  # In \footnotesize, and with the \tabcolsep that is set here.
LONGEST_UNBROKEN, LONGEST_HEADING = 24, 14

_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        **{sign: f"{{{sign}}}" for sign in "[]*`"},  # After a line break, a bracket or star would be its argument.
        **{chr(code): " " for code in (*range(32), 127)},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': "''",
        "\N{PLUS-MINUS SIGN}": r"$\pm$",
        "\N{MULTIPLICATION SIGN}": r"$\times$",
        "\N{DEGREE SIGN}": r"$^\circ$",
        "\N{EN DASH}": r"\textendash{}",
        "\N{NO-BREAK SPACE}": "~",
    }
)


def escaped(text: str) -> str:
    """Plain text as LaTeX.

    Letters beyond ASCII stay as they are. pdfLaTeX sets the Latin ones; other scripts need LuaLaTeX or XeLaTeX.
    """
    text = re.sub(r"(?<![\w-])-(?=\d)", "$-$", text.translate(_ESCAPES))
    return re.sub("-(?=-)", r"-\\/", text).replace(r" \%", r"\,\%")


def write_latex(make_page: Callable[[], Page], folder: Path, column_mm: float) -> Path:
    """The page is made here, so that its figures are laid out for the column. Returns the path of report.tex."""
    column_in = column_mm / MM_PER_IN
    folder.mkdir(exist_ok=True)
    with plotting.for_column(column_in):
        page = make_page()
        parts = {"methods": _methods(page)}
        for name, block in _named_blocks(page):
            if isinstance(block, Plot):
                pdf = io.BytesIO()
                block.figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
                write_bytes(folder / f"{name}.pdf", pdf.getvalue())
                parts[f"figure-{name}"] = _float("figure", name, rf"\includegraphics{{{name}.pdf}}", block.caption)
            elif isinstance(block, ReportTable) and block.rows:
                parts[f"table-{name}"] = _table(name, block, column_in)
    for name, text in parts.items():
        write_text(folder / f"{name}.tex", text)
    write_text(folder / "report.tex", _document(page, list(parts), column_in))
    return folder / "report.tex"


def _slug(text: str) -> str:
    return "-".join(re.findall("[a-z0-9]+", text.lower()))[:60]


def _named_blocks(page: Page) -> Iterator[tuple[str, Block]]:
    """The figures and tables, each with a name for its file: a figure's own, or that of a table's section."""
    if page.key_figures:
        rows = [
            (key.name, None, key.label, "void; see the warnings")
            if key.is_void
            else (key.name, key.value, key.label, key.beside)
            for key in page.key_figures
        ]
        yield "key-figures", ReportTable(["", "Value", "Origin", ""], rows, "Key figures, in the mission's units.")
    tables = Counter[str]()
    for title, blocks in (("overview", page.overview), *page.sections.items()):
        for block in blocks:
            if isinstance(block, Plot):
                yield _slug(block.name), block
            elif isinstance(block, ReportTable):
                tables[_slug(title)] += 1
                yield f"{_slug(title)}-{tables[_slug(title)]}", block


def _methods(page: Page) -> str:
    """A warning voids a number, so it is printed where the author cannot miss it."""
    warnings = [rf"\textbf{{Warning:}} {escaped(text.removesuffix('.'))}." for text in page.alarms]
    limits = [f"% {escaped(capitalised(text))}" for text in (*page.caveats, *page.notices)]
    paragraphs = [escaped(page.methods), *warnings, "\n".join(["% What to distrust:", *limits])]
    return "\n\n".join(paragraphs) + "\n"


def _float(kind: str, name: str, body: str, caption: str) -> str:
    titled = [rf"\caption{{{escaped(caption.strip())}}}", rf"\label{{{kind[:3]}:{name}}}"]
    inside = [body, *titled] if kind == "figure" else [*titled, r"\smallskip", body]
    return "\n".join([rf"\begin{{{kind}}}", r"\centering", *inside, rf"\end{{{kind}}}", ""])


def _table(name: str, table: ReportTable, column_in: float) -> str:
    """Under each heading stands the label of its numbers. A table that is too wide for a column spans two."""
    head, body = _head(table), [[cell_text(value) for value in row] for row in table.rows]
    widths_in = [LETTER_IN * max(map(len, cells)) for cells in zip(*head, *body, strict=True)]
    gaps_in = CELL_GAP_IN * len(widths_in)
    is_wide = sum(widths_in) + gaps_in > column_in
    room_in = (2 * column_in + GUTTER_IN if is_wide else column_in) - gaps_in
    prose = {n for n, width_in in enumerate(widths_in) if width_in > LETTER_IN * LONGEST_UNBROKEN}
    prose_in = sum(widths_in[n] for n in prose)
    squeeze = max((room_in - sum(widths_in) + prose_in) / prose_in, 0.15) if prose else 1.0
    kinds = ["l" if isinstance(column, str) else "r" for column in table.columns]
    for n in prose if squeeze < 1 else ():
        kinds[n] = f"p{{{squeeze * widths_in[n]:.2f}in}}"
    lines = [
        r"\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\begin{{tabular}}{{{''.join(kinds)}}}",
        *(line for rows in (head, body) for line in (r"\hline", *(" & ".join(map(escaped, r)) + r" \\" for r in rows))),
        r"\hline",
        r"\end{tabular}",
    ]
    return _float(
        "table*" if is_wide else "table", name, "\n".join(lines), table.caption or capitalised(name.rpartition("-")[0])
    )


def _head(table: ReportTable) -> list[list[str]]:
    """The rows of a table's head. A long heading is broken into lines, which stand on the row of labels."""
    titles = [
        [column] if isinstance(column, str) else textwrap.wrap(column[0], LONGEST_HEADING) for column in table.columns
    ]
    depth = max(map(len, titles))
    rows = zip(*([""] * (depth - len(lines)) + lines for lines in titles), strict=True)
    labels = ["" if isinstance(column, str) else column[1] for column in table.columns]
    return [*map(list, rows), labels] if any(labels) else list(map(list, rows))


def _document(page: Page, parts: list[str], column_in: float) -> str:
    lines = [
        r"\documentclass[twocolumn]{article}",
        r"\usepackage{graphicx}",
        rf"\setlength{{\textwidth}}{{{2 * column_in + GUTTER_IN:.4f}in}}\setlength{{\columnsep}}{{{GUTTER_IN}in}}",
        r"\setlength{\paperwidth}{\dimexpr\textwidth+1.2in}\setlength{\oddsidemargin}{-0.4in}",
        r"\extrafloats{200}\sloppy",
        r"\begin{document}",
        rf"\section*{{{escaped(page.title)}}}",
        *(rf"\input{{{name}}}" for name in parts),
        r"\end{document}",
    ]
    return "\n".join(lines) + "\n"
