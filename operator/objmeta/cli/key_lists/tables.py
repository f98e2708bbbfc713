"""Reads a key list that is a CSV table with a header, as a spreadsheet or a database saves it."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice

from objmeta.cli.key_lists.items import Format, ListItem, item_of
from objmeta.cli.key_lists.text import ListFile
from objmeta.policy.rulebook.stored_values import column_name
from objmeta.policy.templates import ROW

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_LINES_BEFORE_HEADER = 20
_KEY = column_name("key")
_BUCKET = column_name("bucket")
_VERSIONS = [column_name(name) for name in ("versionId", "version_id", "version id")]
_IS_DELETED = column_name("isDeleteMarker")
# `ListFile` decodes bytes that are not UTF-8 into surrogates.
_NOT_UTF8 = re.compile(r"[\ud800-\udfff]")


def rows_of(
    file: ListFile, separator: str, *, is_spaced: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Yields each row's line number and cells. `is_spaced` drops the spaces after a separator."""
    csv.field_size_limit(2**20)
    reader = csv.reader(
        file.lines(""), delimiter=separator, skipinitialspace=is_spaced, strict=True
    )
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error:
        problem = "a quote is out of place or never closed; save it again as CSV"
        raise file.error(reader.line_num, problem) from None


def as_table(file: ListFile, first_lines: list[str], wanted: Collection[str]) -> Format | None:
    """Reads the file as a table. Returns None if no early line is a header with a `key` column.

    The separator is the one that splits the header. Each item keeps only the `wanted` columns.
    """
    for number, line in enumerate(islice(first_lines, _LINES_BEFORE_HEADER), 1):
        split = {each: next(csv.reader([line], delimiter=each), []) for each in _SEPARATORS}
        headers = {
            s: names for s, cells in split.items() if _KEY in (names := [*map(column_name, cells)])
        }
        if not headers:
            continue
        multi_column = {separator: names for separator, names in headers.items() if len(names) > 1}
        if len(multi_column) > 1:
            kinds = " or ".join(_SEPARATORS[each] for each in multi_column)
            raise file.error(number, f"the header can be split at {kinds}; quote its names")
        if not multi_column and number > 1 and any(first_lines[: number - 1]):
            # This line is no header: the file is a plain list, and one of its keys is `key`.
            return None
        separator, names = next(iter((multi_column or headers).items()))
        for name, count in Counter(names).items():
            if count > 1 and name in (_KEY, _BUCKET, *_VERSIONS, *wanted):
                raise file.error(number, f"two columns are named {name[len(ROW) :]}; rename one")
        later_cells = split[separator][1:]
        # A header like `key, name` shows that a space follows each separator.
        is_spaced = bool(later_cells) and all(cell.startswith(" ") for cell in later_cells)
        rows = rows_of(file, separator, is_spaced=is_spaced)
        items = _items(file, separator, rows, number, names, wanted)
        return Format(f"a table with {_SEPARATORS[separator]}", items, frozenset(names))
    return None


def _items(
    file: ListFile,
    separator: str,
    rows: Iterator[tuple[int, list[str]]],
    header_line: int,
    names: list[str],
    wanted: Collection[str],
) -> Iterator[ListItem]:
    """Yields an item for each row below the header, except for blank rows and delete markers."""
    for number, cells in rows:
        if number <= header_line or not any(cell.strip() for cell in cells):
            continue
        if any(cells[len(names) :]):
            raise file.error(
                number, f"has more cells than the header; quote a cell with {separator!r}"
            )
        row = dict(zip(names, cells, strict=False))
        if not row.get(_KEY, "").strip():
            raise file.error(number, "has no key; fill it in, or delete the row")
        if row.get(_IS_DELETED, "").lower() == "true":
            continue
        kept = {name: row[name] for name in wanted if row.get(name, "").strip()}
        if any(map(_NOT_UTF8.search, (row[_KEY], *kept.values()))):
            raise file.error(number, "is not UTF-8; save the table as CSV UTF-8")
        # Unless the cell is a URL, it is taken exactly: blanks and quotes may be part of the key.
        url = item_of(number, row[_KEY])
        key = url.key if url.bucket else row[_KEY]
        bucket = url.bucket or row.get(_BUCKET, "")
        version = next(filter(None, map(row.get, _VERSIONS)), "")
        yield ListItem(number, key, bucket.strip(), version.strip(), kept)
