"""CSV, TSV and space-separated text: find the one matrix among titles, headers, labels and notes."""

import collections
import csv
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from fpjax.files.errors import FileError, option
from fpjax.files.numerals import is_number, parse_numbers
from fpjax.files.text import read_text
from fpjax.files.variables import Variable, numeric_variable

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 60, 2000
# A spreadsheet's error values begin with # too, and are data.
_COMMENT = re.compile(r'\s*"?(#(?!N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?|##+[,;\t])|%|//)')
_STARTS_AS_NUMBER = re.compile(r"[-+\u2212(]*[.,]?[0-9]")
_HOLDS_NUMBER = re.compile(r"(^|[,;])" + _STARTS_AS_NUMBER.pattern)
_MISSING = re.compile(r"n/?a|null|none|[-?]+|#.+[!?]|#n/a|##+", re.IGNORECASE)
_LABEL_HEADING = re.compile(
    r"|#|unnamed: 0|no\.?|index|id|row|draw|link|user|ue|eve|rx|receiver|(rx|receiver)\W+(tx|transmitter)",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average", re.IGNORECASE)
_NUMBERED = re.compile(r"([^0-9]*)([0-9]{1,9})([^0-9]*)")
_IMAGINARY_HEADING = re.compile(r"(?<![a-z])im(ag(inary)?)?(?![a-z])", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class TextOptions:
    """What a text file may leave in doubt. None means that it is found from the file.

    Attributes:
        decimal: The decimal mark, `.` or `,`.
        encoding: The encoding of a file without a byte-order mark.
        skip_rows: How many lines stand above the numbers, blank ones included.
        skip_columns: How many columns of labels stand to their left.
    """

    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    skip_columns: int | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise FileError(f"{option('decimal')} must be '.' or ',', not {self.decimal!r}.")
        for keyword in ("skip_rows", "skip_columns"):
            if (getattr(self, keyword) or 0) < 0:
                raise FileError(f"{option(keyword)} must be zero or more.")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def table_variable(path: Path, options: TextOptions) -> Variable:
    """The matrix in a text file, named after the file."""
    # Numbers are ASCII in every code page, so a wrong guess can only garble the labels.
    text = read_text(path, encoding=options.encoding, fallback="cp1252")
    if text.startswith("# Created by Octave") and text.count("\n# name:") + ("\n# ndims:" in text) > 1:
        raise FileError(f"{path} is in Octave's text format. Save it with `save -v7 file.mat`.")
    rows, delimiter, comments = _rows(path, text, options)
    above, rows = _split_off_text(path, rows, options)
    header = above[-1] if above and len(above[-1].cells) > 1 else None
    labels = options.skip_columns
    if labels is None:
        labels = _label_columns(header.cells if header else None, rows)
    if header:
        rows = _without_remarks(rows, labels)

    width = _width(path, rows, delimiter) - labels
    if width < 1:
        raise FileError(f"{path} has no columns past the {labels} of labels. Check {option('skip_columns')}.")
    if header:
        _check_header(path, header, [row.cells[labels - 1] for row in rows if labels], width)
    cells = [cell for row in rows for cell in row.cells[labels:]]

    def where(i: int) -> str:
        return f"{path}, line {rows[i // width].line}, column {labels + i % width + 1}"

    if delimiter == "," and options.decimal is None:
        for i, cell in enumerate(cells):
            if i % width and cell[:1] == "0" and cell[1:2].isdigit():
                raise FileError(
                    f"{where(i)}: the comma in '{cells[i - 1]},{cell}' may be part of one number. Separate "
                    f"the columns with semicolons, or give {option('decimal', '.')} if these are two numbers."
                )
    matrix = parse_numbers(cells, options.decimal, delimiter, where)
    variable = numeric_variable(path.stem, (len(rows), width), matrix.dtype, lambda: matrix)
    return dataclasses.replace(variable, caption=" ".join(comments + [c for row in above for c in row.cells]))


def _rows(path: Path, text: str, options: TextOptions) -> tuple[list[_Row], str, list[str]]:
    """The rows that are not blank, without empty columns at either side; the delimiter; the comments."""
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE)
    comments = []
    for i, line in enumerate(lines):
        if i < max(options.skip_rows or 0, bool(declared)):
            lines[i] = ""
        elif _COMMENT.match(line) and not re.match(r"#[,;\t]", line):
            comments.append(line)
            lines[i] = ""
    delimiter = declared[1] if declared else _delimiter(lines, options.decimal)
    try:
        rows = _split(lines, delimiter)
    except csv.Error as error:
        raise FileError(
            f"{path} is not a table of numbers: a quotation mark is not closed ({error})."
        ) from None
    if not rows:
        skipped = f" past {option('skip_rows', options.skip_rows)}" if options.skip_rows else ""
        raise FileError(f"{path} is empty: it has only blank lines and comments{skipped}.")
    if options.skip_columns is None:
        while not any(row.cells[0] for row in rows if len(row.cells) > 1 or is_number(row.cells[0])):
            if all(len(row.cells) == 1 for row in rows):
                break
            rows = [_Row(row.line, row.cells[1:] or row.cells) for row in rows]
    return rows, delimiter, comments


def _split(lines: Sequence[str], delimiter: str) -> list[_Row]:
    if delimiter == " ":
        # MATLAB prints a complex number as 1 + 2i.
        lines = [re.sub(r" ([+-]) (?=[0-9.]\S*[ij]\b)", r"\1", " ".join(line.split())) for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for record in reader:
        cells = [cell.strip().strip("\u200b") for cell in record]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(reader.line_num, cells))
    return rows


def _delimiter(lines: Sequence[str], decimal: str | None) -> str:
    """The delimiter that leaves the most numbers whole in the last lines, far from any title."""
    sample: list[str] = []
    for line in reversed(lines):
        if re.search("[0-9]", line):
            sample.append(line[:_SAMPLE_CHARACTERS])
            if len(sample) == _SAMPLE_LINES:
                break

    scores = {}
    for delimiter in "\t;|, ":
        rows = [row.cells for line in sample for row in _split([line], delimiter)]
        splits = any(len(cells) > 1 and any(map(is_number, cells)) for cells in rows)
        if splits and not (delimiter == decimal and not any('"' in line for line in sample)):
            numbers = [is_number(c) for cells in rows for c in cells if _HOLDS_NUMBER.search(c)]
            scores[delimiter] = numbers.count(True) - numbers.count(False)
            if delimiter == "\t" and all(numbers):
                return delimiter  # so that the space in 1 234 does not count as a better one
    if scores.get(" ", 0) <= 0:
        scores.pop(" ", None)  # the spaces are inside the cells
    if not scores:
        return next((d for d in "\t;|," if d != decimal and any(d in line for line in sample)), " ")
    return max(scores, key=scores.__getitem__)


def _is_data(cell: str) -> bool:
    return is_number(cell) or _MISSING.fullmatch(cell) is not None


def _counts(cells: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    """Whether the cells read 0, 1, 2, … or 1, 2, 3, …"""
    return bool(cells) and any(all(c == str(i) for i, c in enumerate(cells, start)) for start in starts)


def _split_off_text(path: Path, rows: list[_Row], options: TextOptions) -> tuple[list[_Row], list[_Row]]:
    """The titles and headers, and the rows of numbers. "
    "A row that may be mistyped data stays with the data."""
    width = collections.Counter(
        len(row.cells) for row in rows[-_SAMPLE_LINES:] if any(map(is_number, row.cells))
    ).most_common(1)
    if not width:
        row = next((row for row in rows if any(map(_STARTS_AS_NUMBER.match, row.cells))), rows[-1])
        cell = next(filter(_STARTS_AS_NUMBER.match, row.cells), row.cells[-1])
        unit = f" Remove the units and give {option('values', 'db')}." if "db" in cell.lower() else ""
        raise FileError(f"{path} has no table of numbers: line {row.line} holds {cell[:60]!r}.{unit}")

    def is_text(cells: list[str]) -> bool:
        if len(cells) < width[0][0] and cells[0] and not _is_data(cells[0]):
            # A title or note may hold a number, unless it looks like the labelled rows beside it.
            stem = cells[0].rstrip("0123456789")
            alike = sum(row.cells[0].rstrip("0123456789") == stem for row in rows[:_SAMPLE_LINES])
            if not _STARTS_AS_NUMBER.match(cells[0]) and (stem == cells[0] or alike < 2):
                return True
        return not any(map(_is_data, cells)) and not all(map(_STARTS_AS_NUMBER.match, cells))

    first, end = 0, len(rows)
    while end > 1 and len(rows[end - 1].cells) < width[0][0] and is_text(rows[end - 1].cells):
        end -= 1
    while end > 1 and _SUMMARY.fullmatch(rows[end - 1].cells[0].rstrip(":")):
        end -= 1
    if options.skip_rows is not None:
        return [], rows[:end]
    while first < end - 1 and is_text(rows[first].cells):
        first += 1

    top, below = rows[first].cells, rows[first + 1 : end]
    if below and _counts(top[1:]) and not is_number(top[0]):
        # Numbered columns after a corner cell, as pandas writes them.
        if _LABEL_HEADING.fullmatch(top[0]) or _counts([row.cells[0] for row in below]):
            first += 1
    elif below and first == 0 and _counts(top):
        square = len(below) + 1 == len(top)
        if (len(top) > 2 and top[0] == "0") or (not square and len(top) > 1 and _has_fractions(below[0])):
            raise FileError(
                f"{path}, line {rows[0].line}: {', '.join(top[:4])} could be column numbers or data. Give "
                f"{option('skip_rows', rows[0].line)} for a header, or {option('skip_rows', 0)} for data."
            )
    return rows[:first], rows[first:end]


def _has_fractions(row: _Row) -> bool:
    return not all(cell.isdigit() for cell in row.cells)


def _label_columns(header: list[str] | None, rows: list[_Row]) -> int:
    """How many leading columns are labels: text, or a count under a heading that says so."""
    width = min(len(row.cells) for row in rows)
    labels = 0
    while labels < width - 1:
        column = [row.cells[labels] for row in rows]
        if not any(_is_data(cell) or _STARTS_AS_NUMBER.match(cell) for cell in column):
            labels += 1
        elif header is None or len(header) < 2 or not all(cell.isdigit() for cell in column):
            break
        elif labels == 0 and len(header) == width - 1 and _counts(column):
            labels += 1  # R leaves out the corner cell
        elif len(header) == width and (
            _LABEL_HEADING.fullmatch(header[labels]) or (_counts(column) and _counts(header[labels + 1 :]))
        ):
            labels += 1
        else:
            break
    return labels


def _without_remarks(rows: list[_Row], labels: int) -> list[_Row]:
    """Drop the columns of words to the right of the numbers."""
    width = widest = max(len(row.cells) for row in rows)
    while len(rows) > 1 and width > labels + 1:
        column = (row.cells[width - 1] for row in rows if len(row.cells) >= width)
        if any(_is_data(cell) or _STARTS_AS_NUMBER.match(cell) for cell in column):
            break
        width -= 1
    return rows if width == widest else [_Row(row.line, row.cells[:width]) for row in rows]


def _order(labels: Sequence[str]) -> list[int] | None:
    """The order of labels such as tx2, tx1, tx3; None if they are not one word with different numbers."""
    parts = [match for label in labels if (match := _NUMBERED.fullmatch(label))]
    numbers = [int(part[2]) for part in parts]
    if len({part[1] for part in parts}) != 1 or len(set(numbers)) < len(parts):
        return None
    return sorted(range(len(numbers)), key=numbers.__getitem__)


def _check_header(path: Path, header: _Row, row_labels: list[str], width: int) -> None:
    """Refuse a table whose header shows that reading it by position would be wrong."""
    if any(map(_IMAGINARY_HEADING.search, header.cells)):
        raise FileError(
            f"{path}, line {header.line}: real and imaginary parts are in separate columns. "
            "Write each value in one cell, as 1+2i."
        )
    columns, rows = _order(header.cells), _order(row_labels)
    if columns is None or len(columns) != width:
        return
    if columns != (rows if rows and len(rows) == width else sorted(columns)):
        raise FileError(
            f"{path}, line {header.line}: the columns ({', '.join(header.cells)[:60]}) are not numbered in "
            f"the order of the rows. Sort them alike, or give {option('skip_rows', header.line)} to read "
            "them as they stand."
        )


def _width(path: Path, rows: list[_Row], delimiter: str) -> int:
    """The number of cells that every row has."""
    width = collections.Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    usual = next(row for row in rows if len(row.cells) == width)
    for row in rows:
        if len(row.cells) != width:
            commas = " If numbers have commas in them, separate columns with semicolons." * (delimiter == ",")
            raise FileError(
                f"{path}, line {row.line} has {len(row.cells)} cell(s) ({' | '.join(row.cells)[:60]}), "
                "but line "
                f"{usual.line} has {width}. Fill in what is missing or cut short, or pass over a title with "
                f"{option('skip_rows')}.{commas}"
            )
    return width
