"""Implements `PUT ?metadata`, which changes an object's attributes but not its content."""

import dataclasses

from aiohttp import web

from objmeta.sandbox.obs import attributes, encryption, tagging
from objmeta.sandbox.obs.call import Call, version_headers
from objmeta.sandbox.obs.model import METADATA_PREFIX, STANDARD_HEADERS, StoredObject
from objmeta.sandbox.obs.wire import ObsError

_DIRECTIVE = "x-obs-metadata-directive"


def edit_metadata(call: Call) -> web.Response:
    call.require("obs:object:ModifyObjectMetaData")
    if call.headers.get(_DIRECTIVE) not in ("REPLACE", "REPLACE_NEW"):
        raise ObsError(400, "InvalidArgument", f"{_DIRECTIVE} must be REPLACE or REPLACE_NEW.")
    stored = call.find_object()
    is_current = stored is call.bucket.get(call.key)
    if not is_current and not call.quirks.old_version_is_editable:
        raise ObsError(400, "InvalidRequest", "Only the current version can be edited.")
    edited = _edited_copy(call, stored, replacing=call.headers[_DIRECTIVE] == "REPLACE")
    _check_editable(call, stored, edited)

    response = web.Response(headers=_echoed_headers(call))
    if call.quirks.edit_makes_version and call.bucket.versioned and is_current:
        edited.version_id = call.bucket.next_version_id()
        call.bucket.add_version(call.key, edited)
        response.headers.update(version_headers(edited))
    else:
        # The object is updated in place, so that a test that holds a reference sees the edit.
        vars(stored).update(vars(edited))
    return response


def _edited_copy(call: Call, stored: StoredObject, replacing: bool) -> StoredObject:
    """Returns the object as the edit would leave it, and does not change `stored`.

    `replacing` is true for the directive REPLACE, and false for REPLACE_NEW.
    """
    quirks = call.quirks
    classes = (
        attributes.ALL_CLASSES if quirks.edit_accepts_more_classes else attributes.BASIC_CLASSES
    )
    storage_class = attributes.sent_storage_class(call, classes)
    if replacing or storage_class is None:
        storage_class = stored.storage_class
    tags = tagging.sent_tags(call)
    if tags is None:
        tags = {} if replacing and quirks.replace_drops_tags else dict(stored.tags)
    last_modified = call.now if quirks.edit_touches_last_modified else stored.last_modified
    expiry = attributes.sent_expiry(call, last_modified)
    if expiry is None and not (replacing and quirks.replace_drops_expiry):
        expiry = stored.expiry
    return dataclasses.replace(
        stored,
        headers=_edited_headers(call, stored, replacing),
        metadata=_edited_metadata(call, stored, replacing),
        tags=tags,
        storage_class=storage_class,
        restored=stored.restored and storage_class == stored.storage_class,
        last_modified=last_modified,
        expiry=expiry,
        extra_headers=dict(stored.extra_headers),
    )


def _edited_headers(call: Call, stored: StoredObject, replacing: bool) -> dict[str, str]:
    kept = stored.headers
    if replacing:
        survivors = STANDARD_HEADERS if call.quirks.replace_keeps_standard_headers else ()
        kept = {name: value for name, value in kept.items() if name in survivors}
    return kept | attributes.sent_headers(call)


def _edited_metadata(call: Call, stored: StoredObject, replacing: bool) -> dict[str, str]:
    sent = attributes.sent_metadata(call)
    drops_unsent = (
        call.quirks.replace_new_drops_custom
        if sent
        else call.quirks.replace_new_drops_custom_when_none_sent
    )
    if replacing or drops_unsent:
        return sent
    merged = stored.metadata | sent
    attributes.check_metadata_size(merged)
    return merged


def _check_editable(call: Call, stored: StoredObject, edited: StoredObject) -> None:
    """Refuses the edit if the object's state or a quirk forbids it."""
    quirks = call.quirks
    if quirks.edit_needs_sse_c_key:
        encryption.check_key(call, stored)
    expected_etag = call.headers.get("if-match", "*").strip('"')
    if quirks.edit_honours_if_match and expected_etag not in ("*", stored.etag):
        raise ObsError(412, "PreconditionFailed", "The object has another ETag.")
    if quirks.edit_refuses_kms and stored.kms_encrypted:
        raise ObsError(405, "MethodNotAllowed", "An SSE-KMS object cannot be edited.")
    if quirks.edit_refuses_appendable and stored.appendable:
        raise ObsError(405, "MethodNotAllowed", "An appendable object cannot be edited.")
    changes_class = edited.storage_class != stored.storage_class
    if stored.archived and not (stored.restored and (changes_class or quirks.restored_is_editable)):
        raise ObsError(403, "InvalidObjectState", "An archived object cannot be edited.")


def _echoed_headers(call: Call) -> dict[str, str]:
    """Returns the request's headers that the response to an edit repeats."""
    echoed = {_DIRECTIVE, "x-obs-storage-class", *attributes.sent_headers(call)} - {"content-type"}
    return {
        name: value
        for name, value in call.headers.items()
        if name in echoed or name.startswith(METADATA_PREFIX)
    }
