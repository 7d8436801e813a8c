"""The history as a CSV file. `docs/history.md` describes the format."""

from __future__ import annotations

import codecs
import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from lightning_reliability.estimate import Status
from lightning_reliability.report.files import read_bytes, replace_file
from lightning_reliability.report.record import Moment, Record
from lightning_reliability.report.summary import Summary

FORMAT_VERSION = 5
_ADDED_IN_2 = ("clean_class", "failure_class", "summary")
# The columns of version 1 keep their places.
_OF_VERSION_1 = (*(name for name in Record._fields if name not in _ADDED_IN_2), "format_version")
COLUMNS = (*_OF_VERSION_1, *_ADDED_IN_2)
# A title may stand above the header, and no header is anywhere near this long.
_LINES_ABOVE, _LONGEST_HEADER = 50, 100_000
_TEXT_COLUMNS = ("noise", "reason")
# Text that a spreadsheet would run as a formula, or turn into a number, date or truth value.
_NOT_PLAIN_TEXT = re.compile(
    r"^([^a-z]|(true|false|inf|nan)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d)",
    re.IGNORECASE,
)


class HistoryFile:
    """Keeps a file equal to a history, replacing it whole so that a kill cannot tear it."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._written: list[Record] = []
        self.text = ""

    def write(self, records: Sequence[Record], summaries: Mapping[Moment, Summary]) -> None:
        known = self._written
        grows = bool(known) and list(records[: len(known)]) == known
        if grows:
            text = self.text + _render(_rows(records[len(known) :], summaries))
        else:
            text = _render([COLUMNS, *_rows(records, summaries)])
        data = text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark.
        replace_file(self.path, data, keep_other=not grows)
        self._written, self.text = list(records), text


def _render(rows: Any) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _rows(records: Sequence[Record], summaries: Mapping[Moment, Summary]) -> Iterator[list[Any]]:
    """A validation's summary stands in its first row."""
    last = None
    for record in records:
        yield _cells(record, summaries.get(record.moment) if record.moment != last else None)
        last = record.moment


def _cells(record: Record, summary: Summary | None) -> list[Any]:
    cells = record._asdict()
    for name in _TEXT_COLUMNS:
        cells[name] = "'" * bool(_NOT_PLAIN_TEXT.match(cells[name])) + cells[name]
    if " " in record.label or not re.fullmatch(r"(-?\d[\d.e+-]*)?", record.label):
        cells["label"] = "'" + record.label
    # A spreadsheet would take "-inf" for a formula.
    cells["log10_lower"] = None if record.log10_lower == -math.inf else record.log10_lower
    cells["found"] = int(record.found)
    cells["summary"] = summary and json.dumps(summary.plain(), separators=(",", ":"))
    cells["format_version"] = FORMAT_VERSION
    return [cells[name] for name in COLUMNS]


def read(path: str, max_megabytes: float) -> tuple[list[Record], dict[Moment, Summary]]:
    text = _decode(read_bytes(path, max_megabytes), path)
    with _cells_of_up_to(len(text)):
        return _read_text(text, path)


@contextmanager
def _cells_of_up_to(length: int) -> Iterator[None]:
    """A summary with many groups is longer than the csv module allows, for the whole process."""
    before = csv.field_size_limit(max(length, csv.field_size_limit()))
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _read_text(text: str, path: str) -> tuple[list[Record], dict[Moment, Summary]]:
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    start, delimiter = _find_header(lines, path)
    reader = csv.reader(
        (line + "\n" for line in lines[start:]), delimiter=delimiter, skipinitialspace=True
    )
    records, summaries = [], {}
    try:
        header = [_column_name(cell) for cell in next(reader)]
        if wrong := [
            name for name in COLUMNS if not (name in _OF_VERSION_1) <= header.count(name) <= 1
        ]:
            raise ValueError(f"{path} must have each of the columns {wrong} once. Restore them.")
        for row in reader:
            if reader.line_num == len(lines) - start and row and row[-1].endswith("\n"):
                raise csv.Error("the file ends inside a cell")
            cells = dict(zip(header, (cell.strip() for cell in row), strict=False))
            if not any(cells.values()) or _column_name(cells.get("status", "")) == "status":
                continue
            place = f"{path}, line {start + reader.line_num}"
            if any(cell.strip() for cell in row[len(header) :]):
                raise ValueError(f"{place} has more cells than the header. Quote or remove them.")
            record, summary = _parse(cells, place)
            records.append(record)
            if summary is not None:
                summaries[record.moment] = summary
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {start + reader.line_num} is damaged: {error}. Look for a quotation "
            "mark that is never closed."
        ) from None
    return records, summaries


def _decode(data: bytes, path: str) -> str:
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
    """A title or a `sep=` line may stand above the header."""
    for number, line in enumerate(line[:_LONGEST_HEADER] for line in lines[:_LINES_ABOVE]):
        for delimiter in ",;\t|":
            if {"log10_p", "status"} <= set(map(_column_name, line.split(delimiter))):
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
    with suppress(ValueError):
        value = _number(text)
        return str(int(value)) if value.is_integer() and "e" not in text.lower() else f"{value:g}"
    return _text(text)


def _required(text: str) -> str:
    if not text:
        raise ValueError(text)
    return _text(text)


_PARSERS: dict[str, Callable[[str], Any]] = {
    "format_version": _whole,
    "stage": lambda text: {name: name for name in ("fit", "validate", "test")}[text.lower()],
    "epoch": _whole,
    "step": _whole,
    "noise": _required,
    "input_id": lambda text: _required(text).lower(),
    "index": lambda text: _whole(text) if text else None,
    "label": _label,
    "log10_p": _logarithm,
    "log10_lower": lambda text: _logarithm(text) if text else -math.inf,
    "log10_upper": _logarithm,
    "status": lambda text: Status(text.lower()),
    "calls": _whole,
    "found": lambda text: bool(_whole({"true": "1", "false": "0"}.get(text.lower(), text))),
    "reason": _text,
    "critical_scale": lambda text: _number(text) if text else None,
    "clean_class": lambda text: _whole(text) if text else None,
    "failure_class": lambda text: _whole(text) if text else None,
    "summary": lambda text: Summary.of(json.loads(text)) if text else None,
}


def _parse(cells: dict[str, str], place: str) -> tuple[Record, Summary | None]:
    values = {}
    for name, parser in _PARSERS.items():
        try:
            values[name] = parser(cells.get(name, ""))
        except (ValueError, KeyError, RecursionError):
            raise ValueError(
                f"{place}: {cells.get(name, '')[:60]!r} is not a valid {name}. Correct the cell, "
                "or delete the row."
            ) from None
        if values["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"{place} has format version {values['format_version']}, and this release reads "
                f"up to version {FORMAT_VERSION}. Upgrade lightning_reliability."
            )
    return Record._make(values[name] for name in Record._fields), values["summary"]
