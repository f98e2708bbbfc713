"""Reads the manifests of S3 Batch Operations and of bucket inventories.

Both are CSV without a header. Each row holds a bucket, a URL-encoded key, and optional further
cells.
"""

import json
import re
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import PurePosixPath
from urllib.parse import unquote, unquote_plus

from objmeta.cli.key_lists.items import Format, ListItem
from objmeta.cli.key_lists.tables import rows_of
from objmeta.cli.key_lists.text import ListFile

# A row starts with a bucket's name, which may be quoted, and a comma.
_ROW = re.compile(r'("?)([a-z0-9][a-z0-9._-]{2,62})\1,[^ ]')
_FLAGS = ("true", "false")
_MAX_MANIFEST_LINES = 200_000


def as_manifest(file: ListFile, first_lines: list[str]) -> Format | None:
    """Reads the file as manifest rows. Returns None unless its first lines name one bucket."""
    found = [_ROW.match(line) for line in first_lines if line]
    if not found or not all(found) or len({each[2] for each in found if each}) > 1:
        return None
    # An inventory quotes every field, and writes a space as +.
    is_inventory = first_lines[0].startswith('"') or first_lines[0].count(",") > 2
    return Format(
        "an inventory" if is_inventory else "a Batch manifest", _items(file, is_inventory)
    )


def as_inventory(file: ListFile, first_lines: list[str]) -> Format | None:
    """Reads the file as an inventory's manifest.json. Returns None if it is not one.

    The data files that it names must have been downloaded beside it.
    """
    if not (first_lines and first_lines[0].lstrip().startswith("{")):
        return None
    try:
        manifest = json.loads("".join(islice(file.lines(""), _MAX_MANIFEST_LINES)))
        columns = [name.strip() for name in manifest["fileSchema"].split(",")]
        names = [PurePosixPath(unquote(each["key"])).name for each in manifest["files"]]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None
    if str(manifest.get("fileFormat", "CSV")).upper() != "CSV":
        raise file.error(0, "the inventory is not in CSV; have it made in that format")
    return Format("an inventory", _inventory_items(file, names, "VersionId" in columns))


def _inventory_items(
    manifest: ListFile, names: list[str], has_versions: bool
) -> Iterator[ListItem]:
    """Yields the items of each data file, which is sought in the folders near the manifest."""
    here = manifest.path.absolute().parent
    for name in names:
        places = (
            folder / name for folder in (here, here / "files", here / "data", here.parent / "data")
        )
        if not (path := next((place for place in places if place.is_file()), None)):
            raise manifest.error(0, f"names {name}; download that into the same folder")
        with closing(ListFile(str(path))) as file:
            yield from _items(file, True, has_versions)


def _items(
    file: ListFile, is_inventory: bool, has_versions: bool | None = None
) -> Iterator[ListItem]:
    """Yields the item of each row, except for delete markers.

    `has_versions` says whether the third cell is a version id. If it is None, because there is no
    schema, that is guessed for each row.
    """
    for number, cells in rows_of(file, ","):
        if not any(cells):
            continue
        if len(cells) < 2 or (len(cells) > 3 and not is_inventory):
            raise file.error(number, "is not a row of a manifest; write BUCKET,KEY")
        bucket, key, *rest = cells
        if "+" in key and not is_inventory:
            raise file.error(number, "a + can mean itself or a space; write %2B or %20")
        # In an inventory of versions, IsLatest and IsDeleteMarker follow the version id.
        flags = [each.lower() for each in rest[1:3] if each.lower() in _FLAGS]
        is_version = len(flags) == 2 or (
            len(rest) == 1 and not (is_inventory and rest[0].isdigit())
        )
        version = rest[0] if rest and (is_version if has_versions is None else has_versions) else ""
        is_delete_marker = flags[1:] == ["true"] and bool(version or is_version)
        if not is_delete_marker:
            yield ListItem(number, unquote_plus(key, errors="surrogateescape"), bucket, version)
