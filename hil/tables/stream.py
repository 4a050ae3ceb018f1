"""Reads chosen columns of a table of any length, a block at a time.

Lines with the usual count of cells are cut up by numpy. The others, and the last few, go through `TableLayout`.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from hil.tables import parse_numbers
from hil.tables.cells import Row, is_summary, is_word, lines_named
from hil.tables.filters import RowTest
from hil.tables.layout import HEAD_LINES, Expected, find_layout
from hil.tables.parse_numbers import DecimalMark
from hil.tables.reader import FOOTER_LINES, Column, Table, is_cut_short, tell_of_short_rows, without_footer
from hil.tables.shapes import Cells, Floats, Indices, as_cells, as_matrix, numbers_like, shapes, text_of
from hil.tables.text_blocks import BLOCK_BYTES
from protocol.base.errors import InputError

_WIDEST_CELL = 255
_NEWLINE, _SPACE, _TAB, _QUOTE = b'\n \t"'
_IS_NUMERAL = np.isin(np.arange(256), list(b"0123456789"))


@dataclass
class LineTally:
    """The first few lines of some kind, and how many there are."""

    first: list[int] = field(default_factory=list)
    count: int = 0

    def add(self, lines: Sequence[int] | Indices) -> None:
        self.first = sorted([*self.first, *map(int, lines[:5])])[:5]
        self.count += len(lines)

    def __str__(self) -> str:
        return lines_named(self.first, self.count)


@dataclass(frozen=True)
class RowBlock:
    """Some rows of a table. `cells` holds the wanted columns by index; `headers` are lines that repeat the header."""

    lines: Indices
    cells: dict[int, Cells]
    headers: Sequence[int] = ()

    def keeping(self, rows: NDArray[np.bool_] | Indices) -> "RowBlock":
        return replace(self, lines=self.lines[rows], cells={index: each[rows] for index, each in self.cells.items()})


class TableStream:
    """A table that is read in blocks. `head` holds its first rows, to choose columns from, and all its notices."""

    def __init__(
        self, path: Path, texts: Iterator[bytes], expected: Expected, decimal: DecimalMark | None, first_line: int = 1
    ) -> None:
        text = b""
        while text.count(b"\n") < HEAD_LINES and (more := next(texts, None)):
            text += more
        lines = [line.decode() for line in text.split(b"\n", HEAD_LINES)[:HEAD_LINES]]
        self._layout = layout = find_layout(path, lines, expected, decimal)
        self._texts = chain([b"".join(text.split(b"\n", layout.body_line - 1)[layout.body_line - 1 :])], texts)
        self._body_line = layout.body_line + first_line - 1
        rows = [
            layout.fitted(row)
            for row in layout.split(lines[layout.body_line - 1 :], self._body_line)
            if not (layout.repeats_header(row) or layout.is_decoration(row) or self._is_remark(row, None))
        ]
        if not rows:
            raise InputError(f"{path}: no rows below the header on line {layout.body_line - 1}")
        self.head = Table(layout, rows, False, decimal, [])
        self._remarks = LineTally()
        self._short: list[int] = []
        self._marks: dict[int, DecimalMark] = {}

    def blocks(self, columns: Collection[int], time: int | None, tests: Sequence[RowTest] = ()) -> Iterator[RowBlock]:
        """Yields the rows that pass `tests`, once only. A row with a word in column `time` is not data.

        The notices are complete after the last block.
        """
        wanted = {*columns, *(test.column.index for test in tests)}
        wanted |= {beside for index in wanted if (beside := self.head.unit_column(index)) is not None}
        unpassed = list(tests)
        for block in self._unfiltered(sorted(wanted), time):
            for test in tests:
                block = block.keeping(self._passed(block, test))
                if len(block.lines) and test in unpassed:
                    unpassed.remove(test)
            yield block
        if unpassed:
            raise unpassed[0].none_passes(self.head)
        if self._remarks.count:
            self.head.notices.append(f"{self.head.path}: left out {self._remarks}, with text in place of a reading")
        tell_of_short_rows(self.head, self._short)

    def numbers(self, block: RowBlock, column: Column, *, failures: bool = False) -> tuple[Floats, float]:
        """As `Table.numbers`, with NaN for None. Also returns the value, in SI, of the finest digit written."""
        cells = block.cells[column.index]
        beside = self.head.unit_column(column.index)
        if beside is not None:
            cells = np.char.add(cells, block.cells[beside])
        matrix, found = as_matrix(cells), list(shapes(cells))
        examples = self._table_of(block, [example for _, example in found])
        mark = self._mark(column, examples)
        values, finest = np.full(len(cells), np.nan), np.inf
        for (rows, example), row, text in zip(found, examples.rows, examples.cells(column.index), strict=True):
            if examples.number(row, column, text, mark, failures) is not None:
                scale = column.scale_of(parse_numbers.split_unit(text)[1]) or 1.0
                numbers, digit = numbers_like(cells[example], matrix[rows], mark)
                values[rows], finest = numbers * scale, min(finest, digit * scale)
        return values, finest

    def error(self, block: RowBlock, index: int, column: Column, cause: str) -> InputError:
        return self.head.error(self._table_of(block, [index]).rows[0], column, cause)

    def _mark(self, column: Column, examples: Table) -> DecimalMark:
        """A column's decimal mark, which the head and the first block with a mark in that column decide."""
        if column.index not in self._marks:
            mark = replace(self.head, rows=[*self.head.rows, *examples.rows]).decimal_mark(column)
            if not any(parse_numbers.marks(examples.cells(column.index))):
                return mark
            self._marks[column.index] = mark
        return self._marks[column.index]

    def _table_of(self, block: RowBlock, indices: Sequence[int]) -> Table:
        columns = [block.cells.get(index) for index in range(len(self._layout.headings))]
        rows = [
            Row(int(block.lines[at]), tuple("" if cells is None else text_of(cells[at]) for cells in columns))
            for at in indices
        ]
        return replace(self.head, rows=rows)

    def _passed(self, block: RowBlock, test: RowTest) -> NDArray[np.bool_]:
        _, firsts, kinds = np.unique(block.cells[test.column.index], return_index=True, return_inverse=True)
        return np.array(test.passed(self._table_of(block, firsts.tolist())), dtype=bool)[kinds]

    def _unfiltered(self, columns: list[int], time: int | None) -> Iterator[RowBlock]:
        held, line = b"", self._body_line
        for text in self._texts:
            held += text
            # A short log is one block, so that it can be judged as a whole.
            text, held = _before_footer(held) if len(held) > BLOCK_BYTES // 2 else (b"", held)
            if text:
                block, count = self._cut_up(text, line, columns, time)
                line += count
                yield block
        text, held = _before_footer(held)
        last = self._last(held.decode().split("\n"), line + text.count(b"\n"), columns, time)
        yield _merged(self._cut_up(text, line, columns, time)[0], last) if text else last

    def _last(self, lines: list[str], first_line: int, columns: list[int], time: int | None) -> RowBlock:
        layout, head = self._layout, self.head
        rows = without_footer(head, list(layout.split(lines, first_line)))
        if not rows or layout.repeats_header(rows[-1]) or layout.is_decoration(rows[-1]):
            return self._careful(rows, columns, time)
        last = rows[-1]
        is_unfinished = layout.is_unfinished(lines[-1]) and last.line == first_line + len(lines) - 1
        if layout.is_short(last) and not self._is_remark(last, time) and is_cut_short(head, last, is_unfinished):
            rows.pop()
        elif is_unfinished and layout.has_bare_commas and len(rows) > 1 and lines[-1].count(",") < lines[-2].count(","):
            is_cut_short(head, rows.pop(), True)
        elif is_unfinished and len(layout.headings) - 1 in columns:
            whole = [layout.fitted(row) for row in rows if not self._is_remark(row, time)]
            table = replace(head, rows=whole)
            if whole and whole[-1].line == last.line and table.last_is_cut([row.cells[-1] for row in whole]):
                rows[-1] = Row(last.line, (*whole[-1].cells[:-1], ""))
        return self._careful(rows, columns, time)

    def _is_remark(self, row: Row, time: int | None) -> bool:
        """Whether a row is a title, a footer or a logger's message, as may stand between the recordings in a file."""
        layout, first = self._layout, next(filter(None, row.cells), "")
        if not is_word(first):
            return False
        has_numbers = any(cell[:1].isdigit() for cell in row.cells)
        if not has_numbers or (layout.first_is_numeric and (len(row.cells) != len(layout.headings) or is_summary(row))):
            return True
        return layout.first_is_numeric and time == 0 and not any(map(str.isdigit, first))

    def _careful(self, rows: Sequence[Row], columns: list[int], time: int | None) -> RowBlock:
        layout, kept, headers = self._layout, [], []
        for row in rows:
            if not any(row.cells):
                continue
            if layout.repeats_header(row):
                headers.append(row.line)
            elif layout.is_decoration(row):
                continue
            elif layout.is_another_header(row):
                raise InputError(
                    f"{layout.path}: line {row.line} is a header with other columns or units than the first; "
                    "split the file there"
                )
            elif self._is_remark(row, time):
                self._remarks.add([row.line])
            else:
                if layout.is_short(row):
                    self._short.append(row.line)
                kept.append(layout.fitted(row))
        cells = {index: as_cells([row.cells[index][:_WIDEST_CELL] for row in kept]) for index in columns}
        return RowBlock(np.array([row.line for row in kept], dtype=np.intp), cells, headers)

    def _cut_up(self, text: bytes, first_line: int, columns: list[int], time: int | None) -> tuple[RowBlock, int]:
        """Splits text into rows, most of them with numpy. Also returns the number of lines."""
        layout = self._layout
        padded = np.frombuffer(text + bytes(_WIDEST_CELL + 1), np.uint8)
        data = padded[: len(text)]
        line_ends = np.flatnonzero(data == _NEWLINE)
        edges = _cell_edges(data, line_ends, layout.delimiter, b'"' in text)
        if edges is None:
            rows = list(layout.split(text.decode().split("\n"), first_line))
            return self._careful(rows, columns, time), len(line_ends)
        starts, ends = edges
        # Each line's cells are a run of these edges.
        after = np.searchsorted(ends, line_ends, side="right")
        counts = np.diff(after, prepend=0)
        width = len(layout.headings) + len(layout.joins)
        is_usual = counts == width
        if layout.delimiter != " " and not is_usual.all():  # A delimiter at the end of the line adds an empty cell.
            is_usual |= (counts == width + 1) & (starts[after - 1] == ends[after - 1])
        usual = np.flatnonzero(is_usual)
        firsts = (after - counts)[usual]
        opening = [0, *(index + 1 for index in range(width - 1) if index not in layout.joins), width]
        cells = {
            index: _gathered(padded, starts[firsts + opening[index]], ends[firsts + opening[index + 1] - 1])
            for index in {0, *columns}
        }
        is_plain = self._is_plain(cells, columns)
        block = RowBlock(first_line + usual, {index: cells[index] for index in columns})
        if is_plain.all() and len(usual) == len(line_ends):
            return block, len(line_ends)
        is_usual[usual[~is_plain]] = False
        line_starts = np.concatenate(([0], line_ends[:-1] + 1))
        rows = [
            row
            for at in np.flatnonzero(~is_usual & (line_ends > line_starts)).tolist()
            for row in layout.split([text[line_starts[at] : line_ends[at]].decode()], first_line + at)
        ]
        return _merged(block.keeping(is_plain), self._careful(rows, columns, time)), len(line_ends)

    def _is_plain(self, cells: dict[int, Cells], columns: list[int]) -> NDArray[np.bool_]:
        """Rows that are surely data: they begin as data do, and some column that is wanted holds a digit."""
        if self._layout.first_is_numeric:
            matrix = as_matrix(cells[0])
            is_plain: NDArray[np.bool_] = _IS_NUMERAL[matrix[:, 0]]
            doubtful = np.flatnonzero(~is_plain)
            for rows, example in shapes(cells[0][doubtful]):
                is_plain[doubtful[rows]] = text_of(cells[0][doubtful[example]]).lstrip("-+[.,")[:1].isdigit()
            return is_plain
        is_plain = np.logical_or.reduce([_IS_NUMERAL[as_matrix(cells[index])].any(axis=1) for index in columns])
        return np.asarray(is_plain & (np.char.strip(cells[0], b' "') != self._layout.headings[0].encode()))


def _before_footer(text: bytes) -> tuple[bytes, bytes]:
    """The text without the last lines, which may be a footer, and those lines."""
    end = len(text)
    for _ in range(FOOTER_LINES):
        end = max(text.rfind(b"\n", 0, end), 0)
    return (text[: end + 1], text[end + 1 :]) if end else (b"", text)


def _cell_edges(
    data: NDArray[np.uint8], line_ends: Indices, delimiter: str, has_quotes: bool
) -> tuple[Indices, Indices] | None:
    """Where each cell starts and ends. None if a quotation runs on past its line."""
    parts = (data == ord(delimiter)) | (data == _NEWLINE)
    if delimiter == " ":
        parts |= data == _TAB
    if has_quotes:
        quoted = np.logical_xor.accumulate(data == _QUOTE)
        if quoted[line_ends].any():
            return None
        parts &= ~quoted
    if delimiter == " ":
        turns = np.flatnonzero(np.diff(parts, prepend=True))
        return turns[::2], turns[1::2]
    ends = np.flatnonzero(parts)
    return np.concatenate(([0], ends[:-1] + 1)), ends


def _gathered(padded: NDArray[np.uint8], starts: Indices, ends: Indices) -> Cells:
    lengths = ends - starts
    width = int(np.clip(lengths.max(initial=1), 1, _WIDEST_CELL))
    matrix = sliding_window_view(padded, width)[starts]
    for place in range(int(lengths.min(initial=width)), width):
        matrix[:, place] *= lengths > place
    return matrix.view(f"S{width}").ravel()


def _merged(first: RowBlock, second: RowBlock) -> RowBlock:
    lines = np.concatenate((first.lines, second.lines))
    cells = {index: np.concatenate((first.cells[index], second.cells[index])) for index in first.cells}
    return RowBlock(lines, cells, [*first.headers, *second.headers]).keeping(np.argsort(lines, kind="stable"))
