"""The columns of a log as text, from a delimited file, a workbook or a DataFrame."""

import csv
import datetime
import gzip
import io
import itertools
import re
import zipfile
import zlib
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook

from mcq_gym.errors import InputError, shown
from mcq_gym.files import PathLike, decode_with_note, read_bytes
from mcq_gym.fitting.reading.cells import CellType, Column, type_of
from mcq_gym.fitting.reading.choices import ReadOptions
from mcq_gym.fitting.reading.columns import count_known, given_places, is_of_interest, split_unit
from mcq_gym.fitting.reading.filters import (
    filtered_places,
    is_direction,
    parts_numbered,
)
from mcq_gym.numeric import Flags

MAX_ROWS = 2_000_000
MAX_BYTES = 400 * 2**20
_MAX_WORKBOOK_BYTES = 1000 * 2**20  # unpacked, as a sheet's XML is several times its content
_ROWS_SEARCHED = 50  # for the header
_ROWS_SAMPLED = 1_000
_MAX_COLUMNS = 2_000
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PADDING = re.compile(rb'(?<!\0)\0+(?=[,;|\t"\r\n]|$)')  # of cells with a fixed width
# Asterisk's own queue_log has no header, and a line has as many fields as its event needs.
_ASTERISK_HEADER = b"time|callid|queue|agent|event\n"
_ASTERISK_LINE = re.compile(rb"\s*\d[^|\n]*(?:\|[^|\n]*){3}\|[A-Z]+\|")
_ASTERISK_DATA = re.compile(rb"^((?:[^|\n]*\|){4}[^|\n]*).*", re.MULTILINE)

Row = Sequence[object]


@dataclass(frozen=True)
class LogTable:
    """A log's cells.

    Attributes:
        columns: By place, those that may be needed. A wide log would not fit in memory whole.
        sample: The first rows of every column, from which to suggest one.
        overlong: How many rows had more cells than the header, and were left out.
    """

    header: list[str]
    columns: dict[int, Column]
    sample: list[Column]
    rows: int
    overlong: int = 0
    comma_separated: bool = False
    notes: tuple[str, ...] = ()

    def only(self, rows: Flags) -> "LogTable":
        columns = {place: column.only(rows) for place, column in self.columns.items()}
        return replace(self, columns=columns, rows=int(rows.sum()))


def file_content(path: PathLike) -> bytes:
    return _unzipped(read_bytes(path, MAX_BYTES))


def read_content(raw: bytes, choices: ReadOptions) -> LogTable:
    if raw.startswith(_WORKBOOK_MARKS):
        return _read_workbook(raw, choices)
    if b"\0" in raw and b"\0" not in raw.partition(b"\n")[0]:  # UTF-16 has them in the header too
        raw = _PADDING.sub(b"", raw)
    text, note = decode_with_note(
        raw, choices.get("encoding"), remedy="name the encoding with --encoding"
    )
    raw = text.encode(errors="replace")
    del text
    _check_length(raw.count(b"\n") - raw.count(b"\n\n") - _ROWS_SEARCHED)  # before the slow part
    if _ASTERISK_LINE.match(raw) and b"|ENTERQUEUE|" in raw:
        raw = _ASTERISK_HEADER + _ASTERISK_DATA.sub(rb"\1", raw)
    mark, table = _read_best({mark: _delimited_rows(raw, mark) for mark in ",\t;|"}, choices)
    return replace(table, comma_separated=mark == ",", notes=(note,) if note else ())


def read_frame(frame: object, choices: ReadOptions) -> LogTable:
    import pandas

    if not isinstance(frame, pandas.DataFrame):
        raise InputError(f"a log is a path or a pandas DataFrame, got {type(frame).__name__}.")
    _check_length(len(frame))
    header = _frame_header(frame.columns, choices)
    levels: list[pandas.Series] = []
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        numbers_rows = name is None and pandas.api.types.is_integer_dtype(values)
        unnamed = "index" if frame.index.nlevels == 1 else f"level_{level}"
        if not numbers_rows and (label := unnamed if name is None else _text(name)) not in header:
            header.insert(len(levels), label)
            levels.append(values.to_series())

    def column(place: int, rows: int | None = None) -> Column:
        own = place - len(levels)
        series = levels[place].iloc[:rows] if own < 0 else frame.iloc[:rows, own]
        try:
            codes, cells = series.factorize()
        except TypeError:  # cells that hold lists
            codes, cells = series.astype(str).factorize()
        if isinstance(cells, pandas.DatetimeIndex):
            cells = cells.astype(str).tolist()  # much faster than one at a time
        # A missing cell has the code -1.
        return Column(header[place], place, ["", *map(_text, cells)], codes + 1)

    sample = [column(place, _ROWS_SAMPLED) for place in range(min(len(header), _MAX_COLUMNS))]
    columns = {place: column(place) for place in _needed(header, sample, choices)}
    return LogTable(header, columns, sample, len(frame))


def _frame_header(labels: Iterable[object], choices: ReadOptions) -> list[str]:
    """Columns with several levels go by all of them, or by the one with more known names."""
    parts = [list(map(_text, label if isinstance(label, tuple) else [label])) for label in labels]
    joined = [" ".join(p for p in own if p and not p.startswith("Unnamed: ")) for own in parts]
    levels = [list(level) for level in zip(*parts, strict=False) if len(set(level)) == len(level)]
    named = list(choices.columns.values())
    several = any(len(own) > 1 for own in parts)
    return max([joined] * several + levels or [joined], key=lambda row: count_known(row, named))


def _needed(header: list[str], sample: list[Column], choices: ReadOptions) -> list[int]:
    if len(header) > _MAX_COLUMNS:
        raise InputError(f"the limit is {_MAX_COLUMNS:,} columns. Delete some.")
    named = {*given_places(header, choices.columns).values(), *filtered_places(header, choices)}
    return [
        c.place
        for c in sample
        if c.place in named
        or is_of_interest(c.name)
        or c.cell_type is CellType.DATE
        or c.has_few_words
        or c.may_group_rows
        or is_direction(c)
        or parts_numbered(c)
    ]


def _unzipped(raw: bytes) -> bytes:
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    try:
        with gzip.open(io.BytesIO(raw)) as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError("the gzip file is damaged or cut short. Export it again.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"it unpacks to more than the limit of {MAX_BYTES // 2**20} MB.")
    return content


def _delimited_rows(raw: bytes, separator: str) -> Iterator[Row]:
    lines = io.TextIOWrapper(io.BytesIO(raw), encoding="utf-8")
    reader, line, width = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0, 0
    try:
        for row in reader:
            if reader.line_num > line + 1 and _swallowed_rows(row, separator, width):
                raise csv.Error
            line, width = reader.line_num, len(row) or width
            yield row
    except csv.Error:
        raise InputError(
            f"line {line + 1:,} has a quotation mark that is never closed, or a huge cell. "
            "Mend or delete that line."
        ) from None


def _swallowed_rows(row: list[str], separator: str, width: int) -> bool:
    """Whether the further lines of a quoted cell look like rows, and not like a long remark."""
    inner = [line for cell in row for line in cell.split("\n")[1:-1]]
    return width > 2 and sum(line.count(separator) == width - 1 for line in inner) * 2 > len(inner)


def _read_workbook(raw: bytes, choices: ReadOptions) -> LogTable:
    try:
        if raw.startswith(b"PK"):
            size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist())
            if size > _MAX_WORKBOOK_BYTES:
                raise InputError("the workbook is too large. Save the log's sheet as CSV.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except (CalamineError, zipfile.BadZipFile):
        raise InputError(
            "this is a zip archive, or a workbook that is damaged, locked or too large. "
            "Unpack it, or save it as CSV."
        ) from None
    filled = {name: sheet.iter_rows() for name, sheet in sheets.items() if sheet.end}
    name, table = _read_best(filled, choices)
    note = f"Only the sheet {shown(name)} was read."
    return replace(table, notes=(note,)) if len(filled) > 1 else table


def _read_best(readings: Mapping[str, Iterator[Row]], choices: ReadOptions) -> tuple[str, LogTable]:
    """Read the sheet, or by the separator, that has the row that looks most like a header."""
    best: tuple[tuple[int, int], str, list[str], Iterator[Row]] | None = None
    for key, all_rows in readings.items():
        top, rest = _peek(all_rows)
        for place, row in enumerate(top):
            header = [_text(cell)[:200] for cell in row]
            known = count_known(header[:_MAX_COLUMNS], list(choices.columns.values()))
            # One known name proves little: "answered" is also an outcome.
            score = (known if known > 1 else 0, 0 if known > 1 else sum(map(bool, header)))
            if any(header) and (best is None or score > best[0]):
                best = score, key, header, itertools.chain(top[place + 1 :], rest)
    if best is None:
        raise InputError("the file is empty.")
    _, key, header, rows = best
    return key, _read_rows(header, filter(_is_filled, rows), choices)


def _peek(rows: Iterator[Row]) -> tuple[list[Row], Iterator[Row]]:
    """The first rows and the rest. A fault waits in the rest: the separator may be a wrong one."""
    top: list[Row] = []

    def failing(error: InputError) -> Iterator[Row]:
        yield from ()
        raise error

    try:
        top.extend(itertools.islice(rows, _ROWS_SEARCHED))
    except InputError as error:
        if not top:
            raise
        return top, failing(error)
    return top, rows


def _read_rows(header: list[str], rows: Iterator[Row], choices: ReadOptions) -> LogTable:
    top = list(itertools.islice(rows, _ROWS_SAMPLED))
    if top and _holds_units(top[0]):
        units = itertools.chain(map(_text, top.pop(0)), itertools.repeat(""))
        named = [f"{name} {unit}".strip() for name, unit in zip(header, units, strict=False)]
    else:
        named = header
    sample = [
        Column.of(name, place, (_text(row[place]) if place < len(row) else "" for row in top))
        for place, name in enumerate(named[:_MAX_COLUMNS])
    ]
    if not choices.names("arrival"):
        _check_header(header, sample)
    gathered: list[tuple[int, dict[object, int], array[int]]] = [
        (place, {}, array("i")) for place in _needed(header, sample, choices)
    ]
    width, count, overlong = len(header), 0, 0
    # Exports that were joined end to end repeat the header, the first name after a byte-order mark.
    names, last = header[1:], max(place for place, name in enumerate(header) if name)
    for row in itertools.chain(top, rows):
        if len(row) > last and row[last] == header[last] and list(map(_text, row[1:])) == names:
            continue
        if len(row) > width and _is_filled(row[width:]):
            overlong += 1
        else:
            count += 1
            _check_length(count)
            for place, seen, codes in gathered:
                codes.append(seen.setdefault(row[place] if place < len(row) else "", len(seen)))
    columns = {
        place: Column(named[place], place, list(map(_text, seen)), np.array(codes, np.intc))
        for place, seen, codes in gathered
    }
    return LogTable(header, columns, sample, count, overlong)


def _check_header(header: list[str], sample: list[Column]) -> None:
    """A header has words above its columns of times and numbers, and a row of data has not."""
    numbered = any(header[:3] == [str(first + n) for n in range(3)] for first in (0, 1))
    typed = [c for c in sample if c.cell_type not in (CellType.WORD, CellType.EMPTY)]
    data = [header[c.place] for c in typed if type_of(header[c.place]) is not CellType.WORD]
    if len(data) * 2 > sum(bool(header[c.place]) for c in typed) and not numbered:
        raise InputError(
            f"the file has no header row: where the columns' names should be, it has data such as "
            f"{shown(max(data, key=len))}. Add a first row that names each column, such as "
            "arrival, start, end and outcome."
        )


def _check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"the limit is {MAX_ROWS:,} rows. Fit a shorter stretch of the log.")


def _is_filled(row: Row) -> bool:
    return any(str(cell).strip() for cell in row)


def _holds_units(row: Row) -> bool:
    parts = [split_unit(_text(cell)) for cell in row]
    return not any(rest for rest, _ in parts) and any(unit for _, unit in parts)


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float | np.floating) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds():f} s"
    return str(cell)
