"""Works out what a list is, once for the whole file."""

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
_TRANSFER = re.compile(r"(?:\(dryrun\) )?(upload|copy|move|download|delete)( failed)?: (.*)")
_CHATTER = re.compile(r"Completed [\d.]+ .*(remaining|file\(s\)).*|warning: Skipping file .*")


def literal_items(file: ListFile) -> Iterator[ListItem]:
    # Only at \n: a key may hold any other separator. Its spaces are its own too.
    for number, line in enumerate(file.lines("\n"), 1):
        if key := line.removesuffix("\r\n") if line.endswith("\r\n") else line.removesuffix("\n"):
            yield ListItem(number, key)


def likely_format(file: ListFile, columns: Collection[str]) -> Format:
    first = [text for _, text in islice(_lines(file), _FIRST_LINES)]
    filled = [text for text in first if text.strip()]
    if filled and all(_TRANSFER.fullmatch(text) or _CHATTER.fullmatch(text) for text in filled):
        return Format("the output of aws s3", _transfers(file))
    if inventory := as_inventory(file, filled):
        return inventory
    if filled and _record_in(filled[0]) is not None:
        return Format("objmeta's JSON", _records(file))
    found = as_table(file, first, columns) or as_manifest(file, filled)
    items = (item_of(number, text) for number, text in _lines(file) if text.strip())
    return found or Format(PATHS, (item for item in items if item.key))


def _lines(file: ListFile) -> Iterator[tuple[int, str]]:
    return ((number, line.rstrip("\r\n")) for number, line in enumerate(file.lines(""), 1))


def _transfers(file: ListFile) -> Iterator[ListItem]:
    for number, text in _lines(file):
        if not text.strip() or _CHATTER.fullmatch(text):
            continue
        if not (transfer := _TRANSFER.fullmatch(text)):
            raise file.error(number, "is not a line of aws s3 sync, as those before are; delete it")
        _, *targets = transfer[3].split(" to s3://")
        if len(targets) > 1:
            raise file.error(number, "its key cannot be told from its source; list plain keys")
        if targets and transfer[1] != "delete" and not transfer[2]:
            yield item_of(number, f"s3://{targets[0]}")  # The CLI pads a line with spaces.


def _record_in(text: str) -> dict[str, object] | None:
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) and record.keys() & {"type", "pass"} else None


def _records(file: ListFile) -> Iterator[ListItem]:
    """Of -o json, a saved plan or a journal."""
    for number, text in _lines(file):
        if (record := _record_in(text)) is None:
            if text.strip() and not LINE_START.startswith(
                ascii(text)[1:-1][: len(LINE_START)].encode()
            ):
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
