"""Corrects the type and the encoding that `auto` chooses, by what the first bytes have shown."""

from objmeta.policy.auto import auto_encoding, auto_type, is_folder_marker, media_type
from objmeta.policy.content_types import BROWSER_EXTENSIONS, GENERIC_TYPES, KNOWN_TYPES
from objmeta.policy.fields import Fields
from objmeta.policy.templates import extension

FIRST_BYTES = 4096

# The facts from the first bytes are added to an object's fields under these names: the type of the
# bytes as stored, their compression, and their type once decompressed.
STORED_TYPE = "bytes.type"
CODING = "bytes.coding"
DECODED_TYPE = "bytes.decodedType"
NO_CODING = "identity"
# These are sample facts. If the rules want the same for each of them as without any facts, the
# bytes need not be read.
POSSIBLE_FACTS = (
    {STORED_TYPE: "image/png", CODING: NO_CODING},
    {STORED_TYPE: "image/jpeg", CODING: NO_CODING},
    {STORED_TYPE: "application/gzip", CODING: "gzip", DECODED_TYPE: "image/png"},
    {STORED_TYPE: "application/gzip", CODING: "gzip", DECODED_TYPE: "image/jpeg"},
)

# The encodings that can be recognised by their first bytes, each with its usual name.
_WITH_SIGNATURE = {"gzip": "gzip", "x-gzip": "gzip", "zstd": "zstd"}
_SAME_FORMAT = {
    "image/apng": "image/png",
    "image/heif": "image/heic",
    "image/x-icon": "image/vnd.microsoft.icon",
    "image/x-ms-bmp": "image/bmp",
}


def encoding_by_bytes(
    key: str, current: str | None, disposition: str | None, seen: Fields
) -> str | None:
    """Returns the encoding that `contentEncoding: auto` leaves, given the facts in `seen`."""
    wanted = auto_encoding(key) or current
    if is_disproved(wanted, seen):
        return None if is_disproved(current, seen) else current
    is_download = (disposition or "").lstrip().lower().startswith("attachment")
    is_for_browsers = extension(key).lower() in BROWSER_EXTENSIONS and not is_download
    return "gzip" if not wanted and is_for_browsers and seen.get(CODING) == "gzip" else wanted


def type_by_bytes(
    key: str, by_name: str | None, own: str | None, encoding: str | None, seen: Fields
) -> str | None:
    """Returns the type that `contentType: auto` gives, or None if the bytes add nothing.

    `by_name` is the type that the key alone would give, and `own` is the stored one.
    """
    coding = (encoding or NO_CODING).strip().lower()
    is_gzipped = _WITH_SIGNATURE.get(coding) == "gzip"
    found = seen.get(STORED_TYPE if coding == NO_CODING else DECODED_TYPE if is_gzipped else "")
    if is_folder_marker(own):
        return None
    if not encoding and is_disproved(implied := auto_encoding(key), seen):
        auto = auto_type(key)  # The object is named as if it were compressed, but is not.
        return auto.resolve(own, implied) if auto else None
    if not found:
        return None
    if media_type(by_name) in GENERIC_TYPES:
        return found
    names_an_image = KNOWN_TYPES.get(extension(key).lower(), "").startswith("image/")
    if not (names_an_image and found.startswith("image/")) or _format(by_name) == _format(found):
        return None
    return own if _format(own) == _format(found) else found


def is_disproved(encoding: str | None, seen: Fields) -> bool:
    """Whether the first bytes were read, and lack the signature that this encoding must have."""
    claimed = _WITH_SIGNATURE.get((encoding or "").strip().lower())
    return claimed is not None and seen.get(CODING, claimed) != claimed


def _format(content_type: str | None) -> str:
    name = media_type(content_type)
    return _SAME_FORMAT.get(name, name)
