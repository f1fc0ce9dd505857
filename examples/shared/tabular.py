"""Reads tables of numbers as editors and spreadsheets save them.

Whatever cannot be read ends the program, with a message that names the file and the line.
"""

import codecs
import csv
import math
import re
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

# None stands for any run of blanks.
DELIMITERS = (";", "\t", ",", None)
PADDING = ' \t,;"`\x1a'  # All that an empty row may hold.
GAPS = ("", "na", "n/a", "#n/a", "nan", "null")
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|\+?inf(inity)?", re.IGNORECASE)
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(e[-+]?\d+)?", re.IGNORECASE)


class Table(NamedTuple):
    path: Path
    lines: list[int]  # Each row's line in the file.
    values: np.ndarray  # [rows, columns]

    def require(self, valid, problem):
        """End the program at the first row that is not `valid`."""
        if not np.all(valid):
            sys.exit(f"{self.path}, line {self.lines[np.argmin(valid)]}: {problem}.")


def has_columns(path, columns):
    """Whether the file has a header that names all these `columns`."""
    return any(set(columns) <= set(names) for _, names, _ in _headers(_lines(path)))


def read(path, columns, gaps=(), whole=(), needs_header=True):
    """The named `columns` of a file, which may hold others too, in any order.

    Those in `gaps` may hold NaN or infinity, and those in `whole` hold whole numbers. Unless it
    `needs_header`, a file may name its columns in a comment, or hold just these, in this order.
    """
    lines = _lines(path)
    rows, names, delimiter = _below_header(lines, columns)
    if rows is None and needs_header and lines:
        _lacks_header(path, lines, columns)
    if rows is None:
        rows, names, delimiter = _without_header(lines, columns)
    if not rows:
        sys.exit(f"{path} holds no data.")
    for name in columns:
        if names.count(name) > 1:
            sys.exit(f"{path} has two columns named {name!r}.")

    places = [names.index(name) for name in columns]
    for number, cells in rows.items():
        if len(cells) <= max(places) or any(cells[len(names) :]):
            expected = f"{len(names)} numbers" if len(names) > 1 else "one number"
            sys.exit(f"{path}, line {number}: expected {expected}, not {lines[number][:80]!r}.")
    texts = [[cells[place] for place in places] for cells in rows.values()]
    commas = [text for row in texts for text in row if "," in text and delimiter]
    decimal = any(DECIMAL_COMMA.fullmatch(t) and not THOUSANDS.fullmatch(t) for t in commas)
    mark = "," if decimal else "." if delimiter == "," else None
    values = [[_number(text, mark) for text in row] for row in texts]
    for number, row, cells in zip(rows, values, texts, strict=True):
        for name, value, text in zip(columns, row, cells, strict=True):
            if value is None or not (name in gaps or math.isfinite(value)):
                _not_a_number(f"{path}, line {number}", name, text, mark)

    table = Table(path, list(rows), np.array(values))
    for name in whole:
        _check_whole(table, name, columns.index(name), texts)
    return table


def read_series(path, name):
    """One series of whole numbers with gaps: all on one line, or in a column of this `name`."""
    lines = {number: line for number, line in _lines(path).items() if not _is_comment(line)}
    *above, last = lines.values() or [""]
    # Words above numbers that only blanks divide may be the header of a table with one row.
    is_titled = all(map(_is_title, above)) and re.search(r"[,;\t]", last.strip(PADDING))
    if (len(lines) != 1 and not is_titled) or has_columns(path, [name]):
        table = read(path, [name], gaps=[name], whole=[name], needs_header=False)
        _check_no_blank_rows(table, name)
        return table
    number, line = lines.popitem()
    texts = _cells(line.rstrip(",; \t"), next((d for d in ";\t," if d in line.strip()), None))
    values = [_number(text, None) for text in texts]
    if None in values:
        sys.exit(f"{path}, line {number}: {texts[values.index(None)]!r} is not a number.")
    table = Table(path, [number] * len(values), np.array(values)[:, None])
    _check_whole(table, name, 0, [[text] for text in texts])
    return table


def _lines(path):
    """The lines that hold anything, by their numbers."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        sys.exit(f"Cannot read {path}: {error.strerror}.")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        sys.exit(f"{path} is a workbook or an archive. Save the table as CSV.")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Numbers read alike in every code page, so that need not be known.
    text = raw.decode("utf-16" if wide else "utf-8-sig", "replace").replace("−", "-")
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    return {n: line for n, line in numbered if line.strip(PADDING) and line[:3] != "```"}


def _cells(line, delimiter):
    if delimiter is None:
        return line.replace('"', " ").split()
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in cells]


def _names(cells):
    """Column names as the examples spell them: "Odom X [m]" is odom_x."""
    bare = (re.sub(r"\[.*?\]|\(.*?\)|#", "", cell).strip().casefold() for cell in cells)
    return [re.sub(r"[\s-]+", "_", name) for name in bare]


def _is_comment(line):
    return re.match(r'\s*"?#(?![A-Z/0]+[!?]?(?:[,;\t"]|$))', line)  # But #N/A is a cell.


def _is_title(line):
    """Whether this is words in a single cell. Excel's "sep=;" is too."""
    text = line.strip(PADDING)
    is_data = all(_number(word, None) is not None for word in text.split())
    return text[:1].isalpha() and not re.search(r"[,;\t]", text) and not is_data


def _headers(lines):
    """Each way to read one of the first lines as a header."""
    for number, line in list(lines.items())[:50]:
        if not _is_comment(line):
            # Those in the line go first, or a header of "<tab>name" would pass for one column.
            for delimiter in sorted(DELIMITERS, key=lambda d: d is None or d not in line):
                yield number, _names(_cells(line, delimiter)), delimiter


def _below_header(lines, columns):
    for start, names, delimiter in _headers(lines):
        if set(columns) <= set(names):
            below = {n: line for n, line in lines.items() if n > start and not _is_comment(line)}
            rows = {n: _cells(line, delimiter) for n, line in below.items()}
            # A last column with no name is real if every row fills it, as R's row names do.
            # Otherwise a cell there may be the end of a number that a comma has split.
            is_filled = all(len(cells) == len(names) and cells[-1] for cells in rows.values())
            while not (names[-1] or is_filled):
                names.pop()
            return rows, names, delimiter
    return None, None, None


def _lacks_header(path, lines, columns):
    found = ((number, set(names)) for number, names, _ in _headers(lines))
    number, names = max(found, key=lambda h: len(h[1] & set(columns)), default=(1, set()))
    absent = [name for name in columns if name not in names]
    listed = ", ".join(absent[:8]) + ", …" * (len(absent) > 8)
    sys.exit(f"{path}, line {number}: expected a header, with the columns {listed}.")


def _without_header(lines, columns):
    names = list(columns)
    for line in filter(_is_comment, lines.values()):
        found = [name for name in _names(re.split(r'\s{2,}|[\t,;"]', line)) if name]
        names = found if set(columns) <= set(found) else names
    data = {n: line.partition("#")[0] for n, line in lines.items() if not _is_comment(line)}
    sample = list(data.values())[-100:]

    def numbers(delimiter):
        cells = (cell for line in sample for cell in _cells(line, delimiter))
        return sum(_number(cell, "," if "," in cell else ".") is not None for cell in cells if cell)

    delimiter = max(DELIMITERS, key=numbers)
    # Tabs may be there for alignment, and be mixed with spaces.
    split = None if delimiter == "\t" else delimiter
    return {n: _cells(line, split) for n, line in data.items()}, names, delimiter


def _number(text, mark):
    """A cell's value, or None. `mark` is the decimal mark, if the file shows which it is."""
    if "," in text or mark == ",":
        text = text.translate(str.maketrans(",.", ".,")) if mark == "," else text
        text = text.replace(",", "") if mark and THOUSANDS.fullmatch(text) else text
    if NUMBER.fullmatch(text):
        return float(text)
    if text.casefold() in GAPS:
        return math.nan
    joined = re.sub(r"(?<=\d)[\u00a0\u202f'](?=\d{3})", "", text)
    return float(joined) if NUMBER.fullmatch(joined) else None


def _check_whole(table, name, column, texts):
    values, texts = table.values[:, column], [row[column] for row in texts]
    # Beside a bare 948, 2.000 may well mean two thousand.
    bare = any(text.isdigit() for text in texts)
    grouped = [bare and bool(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text)) for text in texts]
    valid = np.isnan(values) | (np.isfinite(values) & (values == values.round()))
    valid &= ~np.array(grouped)
    text = texts[np.argmin(valid)]
    table.require(valid, f"{name} must be a whole number, written in digits alone, not {text!r}")


def _check_no_blank_rows(table, name):
    """In a lone column an empty cell is a blank line, and to skip it would shift the series."""
    lines = _lines(table.path)
    if any(_number(lines[row].strip(PADDING), ".") is None for row in table.lines):
        return  # There are other columns.
    header = [n for n in lines if n < table.lines[0] and not _is_comment(lines[n])][-1:]
    rows = header + table.lines
    blanks = [n for n in range(rows[0], rows[-1]) if n not in lines]
    is_double_spaced = len(rows) > 2 and set(np.diff(rows)) == {2}
    if blanks and not is_double_spaced:
        sys.exit(
            f"{table.path}, line {blanks[0]} is blank. Write NA there if a value of {name} is "
            "missing, or else delete the line."
        )


def _not_a_number(place, name, text, mark):
    advice = ""
    if "," in text:
        advice = " Save it without thousands separators."
    elif "." in text and mark == ",":
        advice = " Other cells have a decimal comma."
    sys.exit(f"{place}: the column {name!r} must hold a number, not {text!r}.{advice}")
