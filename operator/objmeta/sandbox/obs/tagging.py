"""Implements object tags: the `?tagging` operations and the x-obs-tagging header."""

from urllib.parse import parse_qsl
from xml.etree import ElementTree

from aiohttp import web

from objmeta.sandbox.obs.call import Call, version_headers
from objmeta.sandbox.obs.wire import ObsError, branch, leaf, xml_response

MAX_TAGS = 10
FORBIDDEN_CHARACTERS = frozenset(",/|<>=*\\") | {chr(code) for code in range(0x20)}


def get_tags(call: Call) -> web.Response:
    call.require("obs:object:GetObjectTagging")
    _require_feature(call)
    stored = call.find_object()
    if not stored.tags:
        raise ObsError(404, "NoSuchTagSet", "The object has no tags.")
    tags = (branch("Tag", leaf("Key", k), leaf("Value", v)) for k, v in stored.tags.items())
    response = xml_response("Tagging", branch("TagSet", *tags))
    response.headers.update(version_headers(stored))
    return response


def put_tags(call: Call) -> web.Response:
    call.require("obs:object:PutObjectTagging")
    _require_feature(call)
    if "content-md5" not in call.headers and "content-sha256" not in call.headers:
        raise ObsError(400, "InvalidRequest", "Send Content-MD5 or Content-SHA256.")
    call.check_digests()
    stored = call.find_object()
    stored.tags = _validated(call, _parse_document(call.body))
    return web.Response(headers=version_headers(stored))


def delete_tags(call: Call) -> web.Response:
    call.require("obs:object:DeleteObjectTagging")
    _require_feature(call)
    stored = call.find_object()
    stored.tags = {}
    return web.Response(status=204, headers=version_headers(stored))


def sent_tags(call: Call) -> dict[str, str] | None:
    """Returns the tags in x-obs-tagging, or None if the request lacks that header."""
    if "x-obs-tagging" not in call.headers:
        return None
    _require_feature(call)
    return _validated(call, parse_qsl(call.headers["x-obs-tagging"], keep_blank_values=True))


def _require_feature(call: Call) -> None:
    if not call.bucket.tagging:
        raise ObsError(405, "MethodNotAllowed", "This bucket does not support object tags.")


def _parse_document(body: bytes) -> list[tuple[str, str]]:
    try:
        root = ElementTree.fromstring(body)
    except ElementTree.ParseError:
        raise ObsError(400, "MalformedXML", "The body is not XML.") from None
    tags = root.findall("{*}TagSet/{*}Tag")
    if root.tag.rpartition("}")[2] != "Tagging" or not tags:
        raise ObsError(400, "MalformedXML", "Expected at least one Tagging/TagSet/Tag.")
    return [(tag.findtext("{*}Key", ""), tag.findtext("{*}Value", "")) for tag in tags]


def _validated(call: Call, pairs: list[tuple[str, str]]) -> dict[str, str]:
    longest_key, longest_value = (128, 255) if call.quirks.allows_longer_tags else (36, 43)
    tags = dict(pairs)
    if len(tags) < len(pairs):
        raise ObsError(400, "InvalidTag", "A tag key is repeated.")
    if len(tags) > MAX_TAGS:
        raise ObsError(400, "InvalidTag", f"An object has at most {MAX_TAGS} tags.")
    for key, value in pairs:
        if not 1 <= len(key) <= longest_key or len(value) > longest_value:
            raise ObsError(400, "InvalidTag", f"Tag {key!r} has a key or value of a bad length.")
        if key != key.strip(" ") or not FORBIDDEN_CHARACTERS.isdisjoint(key + value):
            raise ObsError(400, "InvalidTag", f"Tag {key!r} has a character that is not allowed.")
    return tags
