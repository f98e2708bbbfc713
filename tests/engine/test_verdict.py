"""What a write did, by what was read, sent, answered and read again."""

from dataclasses import replace

import pytest

from objmeta.engine.writer.verdict import NotSentError, Ruling, judge
from objmeta.policy.fields import Change
from objmeta.policy.providers import S3
from objmeta.stores.errors import StoreError, TransientError
from objmeta.stores.protocol import COPY_ATTRIBUTES, Edit, Entry, ObjectState, Receipt, Sample

FIELDS = {"expires": "0", "tags.a": "1"}
WANTED = {"cacheControl": "a", "contentLanguage": "de"}
IN_PLACE = ObjectState(Entry("k"), "e1", 9, None, FIELDS, {}, {"grant": "all"})
COPIED = replace(
    IN_PLACE,
    extras=frozenset([COPY_ATTRIBUTES]),
    restorable=("tags.", "grant"),
    grants=("grant",),
    is_shared=True,
)
IN_PARTS = replace(COPIED, etag_is_digest=False)
VERSIONED = replace(COPIED, version="v1")
ON_CEPH = replace(VERSIONED, fragile=("tags.",))
ENDS = replace(COPIED, sample=Sample("s1"))
WHOLE = replace(COPIED, sample=Sample("s1", is_whole=True))

OK, LOST, DENIED = Receipt(), TransientError("Timeout", ""), StoreError("AccessDenied", "")
DONE, HALF = FIELDS | WANTED, FIELDS | {"cacheControl": "a"}
UNTAGGED = {"expires": "0"} | WANTED
EDITED, TAGGED = FIELDS | {"expires": "1"}, {"tags.a": "1"}
NOT_SENT, EXPIRE = NotSentError("SlowJournal", ""), Change("expires", None, "0")
RETAG, CLOSE = [Change("tags.a", None, "1")], [Change("grant", "all", None)]

# What was read, the answer, how the second read differs; the ruling, and the repairs.
CASES = {
    "made": (IN_PLACE, OK, {}, Ruling.DONE),
    "made, reply lost": (IN_PLACE, LOST, {}, Ruling.DONE),
    "made, though refused": (IN_PLACE, DENIED, {}, Ruling.DONE),
    "one step made": (IN_PLACE, Receipt(complete=False), {"fields": HALF}, Ruling.GO_ON),
    "a step without effect": (IN_PLACE, Receipt(False), {"fields": FIELDS}, Ruling.NO_EFFECT),
    "half made": (IN_PLACE, OK, {"fields": HALF}, Ruling.NO_EFFECT),
    "not made, reply lost": (IN_PLACE, LOST, {"fields": FIELDS}, Ruling.GO_ON),
    "not made, and another edits": (IN_PLACE, LOST, {"fields": EDITED}, Ruling.GO_ON),
    "not made, and a field is gone": (IN_PLACE, LOST, {"fields": TAGGED}, Ruling.HARMED, [EXPIRE]),
    "refused, and a field is gone": (COPIED, DENIED, {"fields": TAGGED}, Ruling.HARMED, [EXPIRE]),
    "failed half made, and a field is gone": (
        COPIED, LOST, {"fields": TAGGED | {"cacheControl": "a"}}, Ruling.HARMED,
        [Change("cacheControl", "a", None), EXPIRE],
    ),
    "not made, a field is gone, and one is new": (
        COPIED, LOST, {"fields": TAGGED | {"metadata.a": "1"}}, Ruling.HARMED,
    ),
    "not sent, and another removes": (IN_PLACE, NOT_SENT, {"fields": {}}, Ruling.GO_ON),
    "refused": (IN_PLACE, DENIED, {"fields": FIELDS}, Ruling.REFUSED),
    "refused for an upload": (COPIED, DENIED, {"fields": {}, "etag": "e2"}, Ruling.RACED),
    "refused, same bytes": (VERSIONED, DENIED, {"fields": {}, "version": "v2"}, Ruling.RACED),
    "an upload, in place": (IN_PLACE, OK, {"etag": "e2"}, Ruling.RACED),
    "an upload, in place, reply lost": (IN_PLACE, LOST, {"etag": "e2"}, Ruling.RACED),
    "an upload after the copy": (
        COPIED, Receipt(etag="e1"), {"etag": "e2", "fields": FIELDS}, Ruling.RACED,
    ),
    "one with our values, as a later version": (
        VERSIONED, Receipt(etag="e1", version="v2"), {"etag": "e2", "version": "v3"}, Ruling.RACED,
    ),
    "emptied, and the reply has the old ETag": (
        COPIED, Receipt(etag="e1"), {"etag": "e2", "size": 0}, Ruling.OVERWROTE,
    ),
    "the same bytes before it": (VERSIONED, Receipt(etag="e1", overtaken=True), {}, Ruling.RACED),
    "the same bytes after it": (
        VERSIONED, Receipt(etag="e1", version="v2"), {"fields": {}, "version": "v3"}, Ruling.RACED,
    ),
    "the same, on Ceph": (ON_CEPH, OK, {"fields": {}, "version": "v3"}, Ruling.RACED),
    "parts get a new ETag": (IN_PARTS, Receipt(etag="e2"), {"etag": "e2"}, Ruling.DONE),
    "the same, reply lost": (IN_PARTS, LOST, {"etag": "e2"}, Ruling.DONE),
    "parts are emptied": (
        IN_PARTS, Receipt(etag="e2"), {"etag": "e2", "size": 0}, Ruling.OVERWROTE, CLOSE,
    ),
    "a digest changes": (COPIED, Receipt(etag="e2"), {"etag": "e2"}, Ruling.OVERWROTE, CLOSE),
    "and the ends are alike": (ENDS, Receipt(etag="e2"), {"etag": "e2"}, Ruling.OVERWROTE),
    "and all is alike": (WHOLE, Receipt(etag="e2"), {"etag": "e2"}, Ruling.DONE),
    "cut, same ETag": (COPIED, OK, {"size": 5}, Ruling.HARMED),
    "cut, by a refused write": (COPIED, DENIED, {"fields": FIELDS, "size": 5}, Ruling.HARMED),
    "other bytes, same ETag": (ENDS, OK, {"sample": Sample("s2")}, Ruling.HARMED),
    "unreadable": (ENDS, OK, {"sample": Sample("")}, Ruling.HARMED),
    "archived, so not read": (ENDS, OK, {"sample": None}, Ruling.DONE),
    "a wrong checksum": (WHOLE, OK, {"sample": Sample("s1", True, frozenset("c"))}, Ruling.HARMED),
    "another checksum": (
        replace(COPIED, checksums={"c": "1"}), OK, {"checksums": {"c": "2"}}, Ruling.HARMED,
    ),
    "a header is lost": (IN_PLACE, OK, {"fields": {"tags.a": "1"} | WANTED}, Ruling.HARMED),
    "a header is gained": (IN_PLACE, OK, {"fields": DONE | {"metadata.a": "1"}}, Ruling.HARMED),
    "a blank type is gained": (
        IN_PLACE, OK, {"fields": DONE | {"contentType": "binary/octet-stream"}}, Ruling.DONE,
    ),
    "the ACL is lost": (COPIED, OK, {"kept": {}}, Ruling.HARMED, [Change("grant", None, "all")]),
    "the ACL is now hidden": (COPIED, OK, {"kept": {}, "unreadable": ("grant",)}, Ruling.DONE),
    "tags are lost": (COPIED, OK, {"fields": UNTAGGED}, Ruling.HARMED, RETAG),
    "by a copy of no known version": (
        VERSIONED, OK, {"fields": UNTAGGED, "version": "v2"}, Ruling.HARMED, RETAG,
    ),
    "on Ceph": (ON_CEPH, OK, {"fields": UNTAGGED, "version": "v2"}, Ruling.DROPPED, RETAG),
    "on Ceph, reply lost": (ON_CEPH, LOST, {"fields": UNTAGGED}, Ruling.DROPPED, RETAG),
    "on Ceph, with more": (ON_CEPH, OK, {"fields": WANTED}, Ruling.HARMED, RETAG),
    "perhaps by another's upload": (COPIED, OK, {"fields": {}}, Ruling.HARMED),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_verdict(name):
    before, answer, differences, ruling, repairs = (*CASES[name], [])[:5]
    edit = Edit(before, [Change(field, None, value) for field, value in WANTED.items()], bool)
    verdict = judge(edit, answer, replace(before, **{"fields": DONE} | differences), S3)
    assert (verdict.ruling, list(verdict.repairs)) == (ruling, repairs)
