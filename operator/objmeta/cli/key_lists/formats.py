"""Detects the format of a key list, once for the whole file, and reads the line-based formats."""

import json
import re
from collections.abc import Collection, Iterator
from itertools import islice

from objmeta.cli.key_lists.items import Format, ListItem, item_of
from objmeta.cli.key_lists.manifests import as_inventory, as_manifest
from objmeta.cli.key_lists.tables import as_table
from objmeta.cli.key_lists.text import ListFile
from objmeta.engine.journal import LINE_START

PATHS = "paths or URLs"
_FIRST_LINES = 100
# `aws s3 sync` prints a line for each transfer, between lines of progress and warnings.
_TRANSFER = re.compile(r"(?:\(dryrun\) )?(upload|copy|move|download|delete)( failed)?: (.*)")
_PROGRESS_OR_WARNING = re.compile(
    r"Completed [\d.]+ .*(remaining|file\(s\)).*|warning: Skipping file .*"
)


def literal_items(file: ListFile) -> Iterator[ListItem]:
    """Yields each non-empty line as a key, exactly as it is written."""
    # Lines are split only at \n and are not stripped, because a key may hold any other line
    # separator, and may begin or end with spaces.
    for number, line in enumerate(file.lines("\n"), 1):
        key = line.removesuffix("\r\n") if line.endswith("\r\n") else line.removesuffix("\n")
        if key:
            yield ListItem(number, key)


def likely_format(file: ListFile, columns: Collection[str]) -> Format:
    """Guesses the format from the file's first lines. The fallback is one path or URL a line.

    If the file is a table, its items keep the cells of `columns`.
    """
    first = [text for _, text in islice(_lines(file), _FIRST_LINES)]
    non_blank = [text for text in first if text.strip()]
    if non_blank and all(
        _TRANSFER.fullmatch(text) or _PROGRESS_OR_WARNING.fullmatch(text) for text in non_blank
    ):
        return Format("the output of aws s3", _transfers(file))
    if inventory := as_inventory(file, non_blank):
        return inventory
    if non_blank and _record_in(non_blank[0]) is not None:
        return Format("objmeta's JSON", _records(file))
    found = as_table(file, first, columns) or as_manifest(file, non_blank)
    items = (item_of(number, text) for number, text in _lines(file) if text.strip())
    return found or Format(PATHS, (item for item in items if item.key))


def _lines(file: ListFile) -> Iterator[tuple[int, str]]:
    return ((number, line.rstrip("\r\n")) for number, line in enumerate(file.lines(""), 1))


def _transfers(file: ListFile) -> Iterator[ListItem]:
    """Yields the objects that the output of `aws s3` shows as written to a bucket."""
    for number, text in _lines(file):
        if not text.strip() or _PROGRESS_OR_WARNING.fullmatch(text):
            continue
        if not (transfer := _TRANSFER.fullmatch(text)):
            raise file.error(number, "is not a line of aws s3 sync, as those before are; delete it")
        _, *targets = transfer[3].split(" to s3://")
        if len(targets) > 1:
            raise file.error(number, "its key cannot be told from its source; list plain keys")
        action = transfer[1]
        has_failed = bool(transfer[2])
        if targets and action != "delete" and not has_failed:
            # The AWS CLI pads its lines with spaces, which `item_of` strips.
            yield item_of(number, f"s3://{targets[0]}")


def _record_in(text: str) -> dict[str, object] | None:
    """Parses a line of objmeta's own JSON Lines. Returns None for any other line."""
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) and record.keys() & {"type", "pass"} else None


def _records(file: ListFile) -> Iterator[ListItem]:
    """Yields the objects named in the output of -o json, in a saved plan or in a journal."""
    for number, text in _lines(file):
        if (record := _record_in(text)) is None:
            # A line that begins like a journal record is taken for a cut-off one, and skipped.
            start = ascii(text)[1:-1][: len(LINE_START)].encode()
            if text.strip() and not LINE_START.startswith(start):
                raise file.error(
                    number, "is cut off, or is not objmeta's JSON; make the file again"
                )
        elif "key" in record:
            key, bucket, version = (
                record.get(name) or "" for name in ("key", "bucket", "versionId")
            )
            if not (isinstance(key, str) and isinstance(bucket, str) and isinstance(version, str)):
                raise file.error(number, "its key is not text; make the file again")
            yield ListItem(number, key, bucket, version)
