"""The history as a CSV file. `docs/history.md` describes the format."""

from __future__ import annotations

import codecs
import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from lightning_reliability.estimate import Status
from lightning_reliability.report.files import read_bytes, replace_file
from lightning_reliability.report.record import STAGES, Moment, Record
from lightning_reliability.report.summary import Summary
from lightning_reliability.report.upgrade import upgraded_record

FORMAT_VERSION = 5
_ADDED_IN_2 = ("clean_class", "failure_class", "summary")
# The columns of version 1 keep their places.
_OF_VERSION_1 = (*(name for name in Record._fields if name not in _ADDED_IN_2), "format_version")
COLUMNS = (*_OF_VERSION_1, *_ADDED_IN_2)
# Each release has begun its files with one of these lines.
_WRITTEN_HEADERS = (",".join(_OF_VERSION_1), ",".join(COLUMNS))
# A title may stand above the header, which is sought in this many lines.
_LINES_ABOVE = 50
# No header is anywhere near this long, so a longer line is not searched to its end.
_LONGEST_HEADER = 100_000
_TEXT_COLUMNS = ("noise", "reason")
# A spreadsheet would run such text as a formula, or turn it into a number, date or truth value.
_NOT_PLAIN_TEXT = re.compile(
    r"^([^a-z]|(true|false|inf|nan)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d)",
    re.IGNORECASE,
)


class HistoryFile:
    """It keeps a file equal to a history, and replaces it whole so that a kill cannot tear it."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._written: list[Record] = []
        self.text = ""

    def write(self, records: Sequence[Record], summaries: Mapping[Moment, Summary]) -> None:
        """Write the whole history. Only the rows that are new are turned into text."""
        written = self._written
        continues = bool(written) and list(records[: len(written)]) == written
        if continues:
            text = self.text + _csv_text(_rows(records[len(written) :], summaries))
        else:
            text = _csv_text([COLUMNS, *_rows(records, summaries)])
        data = text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark.
        if continues:
            replace_file(self.path, data)
        else:
            replace_file(self.path, data, keep_if=partial(_holds_more, data, records, summaries))
        self._written = list(records)
        self.text = text


def _holds_more(
    new: bytes, records: Sequence[Record], summaries: Mapping[Moment, Summary], old: bytes
) -> bool:
    """Return whether the `old` content of a file holds anything that the `new` one lacks.

    That may be another run's rows, those after the checkpoint that this run resumed from, or a
    user's own columns. An earlier release wrote the same rows in other words, so they are parsed.
    """
    if new.startswith(old):
        return False
    try:
        text = _decode(old, "")
        if text.partition("\n")[0] not in _WRITTEN_HEADERS:
            return True
        old_records, old_summaries = _parsed_text(text, "")
    except ValueError:
        return True
    if old_records != list(records[: len(old_records)]):
        return True
    return any(summaries.get(moment) != summary for moment, summary in old_summaries.items())


def _csv_text(rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _rows(records: Sequence[Record], summaries: Mapping[Moment, Summary]) -> Iterator[list[Any]]:
    """Yield each record's cells. A validation's summary stands in its first row."""
    previous_moment = None
    for record in records:
        is_first = record.moment != previous_moment
        yield _cells(record, summaries.get(record.moment) if is_first else None)
        previous_moment = record.moment


def _cells(record: Record, summary: Summary | None) -> list[Any]:
    """Return one row's cells. A leading apostrophe keeps a spreadsheet from converting text."""
    cells = record._asdict()
    for name in _TEXT_COLUMNS:
        if _NOT_PLAIN_TEXT.match(cells[name]):
            cells[name] = "'" + cells[name]
    if " " in record.label or not re.fullmatch(r"(-?\d[\d.e+-]*)?", record.label):
        cells["label"] = "'" + record.label
    if record.log10_lower == -math.inf:
        cells["log10_lower"] = None  # A spreadsheet would take "-inf" for a formula.
    cells["found"] = int(record.found)
    cells["format_version"] = FORMAT_VERSION
    if summary is not None:
        cells["summary"] = json.dumps(summary.plain(), separators=(",", ":"))
    return [cells.get(name) for name in COLUMNS]


def read(path: str, max_megabytes: float) -> tuple[list[Record], dict[Moment, Summary]]:
    """Read the records and summaries of a history file, also after a spreadsheet has saved it."""
    return _parsed_text(_decode(read_bytes(path, max_megabytes), path), path)


def _parsed_text(text: str, path: str) -> tuple[list[Record], dict[Moment, Summary]]:
    """Return the records and summaries in a file's text. The `path` only names it in errors."""
    records = []
    summaries = {}
    with _cells_of_up_to(len(text)):
        for place, cells in _data_rows(text, path):
            record, summary = _parse(cells, place)
            records.append(record)
            if summary is not None:
                summaries[record.moment] = summary
    return records, summaries


@contextmanager
def _cells_of_up_to(length: int) -> Iterator[None]:
    """Raise the csv module's limit on a cell for a while, since it holds for the whole process.

    A summary with many groups is longer than the usual limit.
    """
    before = csv.field_size_limit(max(length, csv.field_size_limit()))
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _data_rows(text: str, path: str) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield each row's place in words and its cells by column, but no blank row or header."""
    rows = _csv_rows(text, path)
    _, first_row = next(rows)
    header = [_column_name(cell) for cell in first_row]
    _check_header(header, path)
    for place, row in rows:
        cells = dict(zip(header, (cell.strip() for cell in row), strict=False))
        repeats_the_header = _column_name(cells.get("status", "")) == "status"
        if repeats_the_header or not any(cells.values()):
            continue
        if any(cell.strip() for cell in row[len(header) :]):
            raise ValueError(f"{place} has more cells than the header. Quote or remove them.")
        yield place, cells


def _csv_rows(text: str, path: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the header and each row below it, with its place in words."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    start, delimiter = _find_header(lines, path)
    reader = csv.reader(
        (line + "\n" for line in lines[start:]), delimiter=delimiter, skipinitialspace=True
    )
    try:
        for row in reader:
            line_number = start + reader.line_num
            if line_number == len(lines) and row and row[-1].endswith("\n"):
                raise csv.Error("the file ends inside a cell")
            yield f"{path}, line {line_number}", row
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {start + reader.line_num} is damaged: {error}. Look for a quotation "
            "mark that is never closed."
        ) from None


def _check_header(header: list[str], path: str) -> None:
    """Refuse a header that repeats a column, or lacks one that every version has."""
    wrong = [
        name
        for name in COLUMNS
        if header.count(name) > 1 or (name in _OF_VERSION_1 and name not in header)
    ]
    if wrong:
        raise ValueError(f"{path} must have each of the columns {wrong} once. Restore them.")


def _decode(data: bytes, path: str) -> str:
    """Decode UTF-8 or UTF-16, with or without a byte-order mark."""
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return unicodedata.normalize("NFC", data.decode(encoding)).rstrip("\x1a")
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{path} is in a legacy code page, or is not text (byte {error.start}). Save it again "
            "as 'CSV UTF-8'."
        ) from error


def _column_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().strip('"').lower())


def _find_header(lines: list[str], path: str) -> tuple[int, str]:
    """Return the header's line and delimiter. A title or a `sep=` line may stand above it."""
    for number, line in enumerate(lines[:_LINES_ABOVE]):
        for delimiter in ",;\t|":
            cells = line[:_LONGEST_HEADER].split(delimiter)
            if {"log10_p", "status"} <= set(map(_column_name, cells)):
                return number, delimiter
    raise ValueError(f"{path} is not a reliability history: no header names log10_p and status.")


def _number(text: str) -> float:
    # The last mark is the decimal one; any before it group thousands.
    digits = re.sub(r"\s|[,.](?=\d{3}[,.])", "", text.replace("\N{MINUS SIGN}", "-"))
    value = float(digits.replace(",", "."))
    if math.isnan(value):
        raise ValueError(text)
    return value


def _logarithm(text: str) -> float:
    value = _number(text)
    if value > 0:
        raise ValueError(text)
    return value


def _whole(text: str) -> int:
    # A whole number has no decimals, so a mark before three digits can only group thousands.
    if re.fullmatch(r"[1-9]\d{0,2}([,.'\s]\d{3})+", text):
        return int(re.sub(r"\D", "", text))
    value = _number(text)
    if not value.is_integer() or value < 0:
        raise ValueError(text)
    return int(value)


def _text(text: str) -> str:
    return text.removeprefix("'")


def _label(text: str) -> str:
    """Read a label, which a spreadsheet may have written as another form of the same number."""
    try:
        number = _number(text)
    except ValueError:
        return _text(text)
    if number.is_integer() and "e" not in text.lower():
        return str(int(number))
    return f"{number:g}"


def _required_text(text: str) -> str:
    if not text:
        raise ValueError(text)
    return _text(text)


def _stage(text: str) -> str:
    if text.lower() not in STAGES:
        raise ValueError(text)
    return text.lower()


def _truth(text: str) -> bool:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    return _whole(text) != 0


def _optional(parser: Callable[[str], Any], if_empty: Any = None) -> Callable[[str], Any]:
    """Return a parser that also takes an empty cell."""
    return lambda text: parser(text) if text else if_empty


_PARSERS: dict[str, Callable[[str], Any]] = {
    "format_version": _whole,
    "stage": _stage,
    "epoch": _whole,
    "step": _whole,
    "noise": _required_text,
    "input_id": lambda text: _required_text(text).lower(),
    "index": _optional(_whole),
    "label": _label,
    "log10_p": _logarithm,
    "log10_lower": _optional(_logarithm, -math.inf),
    "log10_upper": _logarithm,
    "status": lambda text: Status(text.lower()),
    "calls": _whole,
    "found": _truth,
    "reason": _text,
    "critical_scale": _optional(_number),
    "clean_class": _optional(_whole),
    "failure_class": _optional(_whole),
    "summary": _optional(lambda text: Summary.checked(json.loads(text))),
}


def _parse(cells: dict[str, str], place: str) -> tuple[Record, Summary | None]:
    """Return one row's record, and its summary if it has one."""
    version = _parse_cell(cells, "format_version", place)
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{place} has format version {version}, and this release reads "
            f"up to version {FORMAT_VERSION}. Upgrade lightning_reliability."
        )
    record = Record._make(_parse_cell(cells, name, place) for name in Record._fields)
    return upgraded_record(record), _parse_cell(cells, "summary", place)


def _parse_cell(cells: dict[str, str], name: str, place: str) -> Any:
    text = cells.get(name, "")
    try:
        return _PARSERS[name](text)
    except (ValueError, RecursionError):
        raise ValueError(
            f"{place}: {text[:60]!r} is not a valid {name}. Correct the cell, or delete the row."
        ) from None
