"""This module is the Swift store, which edits metadata in place with a POST.

A POST deletes whatever it does not resend: custom keys, standard headers, the expiry, and the
manifest of a dynamic large object.
"""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from urllib.parse import unquote

from objmeta.policy import units
from objmeta.policy.fields import DELETE_AT, METADATA, STANDARD_HEADERS, Change
from objmeta.policy.models import Bucket
from objmeta.policy.scratch import is_scratch
from objmeta.stores import ceph
from objmeta.stores.credentials import Credentials
from objmeta.stores.description import Description, Observation
from objmeta.stores.errors import BucketError, StoreError, UnsafeChangeError, malformed
from objmeta.stores.first_bytes import LIMIT, RANGE, stored_bytes
from objmeta.stores.headers import FICKLE, HeaderMap
from objmeta.stores.http.session import (
    MAX_DOWNLOAD_BYTES,
    MAX_LISTING_BYTES,
    Reply,
    Session,
    encode_path,
    encode_query,
)
from objmeta.stores.once import Once
from objmeta.stores.protocol import (
    FULL_PAGE,
    NO_EXTRAS,
    Edit,
    Entry,
    Extras,
    ObjectState,
    Page,
    Receipt,
    Rehearsal,
)
from objmeta.stores.swift.account import SwiftAccount, check
from objmeta.stores.swift.limits import check_limits, parse_limits

_READ = "read access to the container"
_WRITE = "write access to the container"
_HEADER_MAP = HeaderMap("x-object-meta-", {})
_SYMLINK = "x-symlink-target"
# These headers are no fields, but a write must leave their values unchanged.
_COMPARED = ("x-object-manifest", "x-static-large-object", "x-robots-tag")

# A cluster may store any header that its operator allows, and does not say which. So all are
# sent back, but for those known to describe the reply or to be refused in a request.
_NEVER_RESENT = re.compile(
    r"accept-ranges|connection|content-(length|location|range)|date|etag|keep-alive|last-modified"
    r"|proxy-.*|server|set-cookie|trailer|transfer-encoding|upgrade|via|www-authenticate"
    r"|x-(backend|symlink|auth|envoy)(-.*)?|x-(manifest-etag|object-version-id|static-large-object)"
    r"|x-(timestamp|trans-id|openstack-request-id|request-id|parts-count|delete-at)"
)


class SwiftStore:
    """Implements `protocol.Store` for one Swift container."""

    uploads = None

    def __init__(self, bucket: Bucket, credentials: Credentials, session: Session) -> None:
        self._container = bucket.name
        self._account = SwiftAccount(credentials, bucket.region, session)
        self._limits: Once[dict[str, int]] = Once()

    async def locate(self) -> str:
        return f"{await self._account.locate()}/{self._container}"

    def renew(self, credentials: Credentials) -> None:
        """Does nothing: Swift credentials never expire, and an expired token leads to a log-in."""

    async def list(
        self, prefix: str, after: str, token: str | None, limit: int = FULL_PAGE
    ) -> Page:
        query = {"format": "json", "limit": str(limit), "prefix": prefix, "marker": token or after}
        target = self._path() + encode_query(query)
        reply = await self._account.send("GET", target, {}, max_bytes=MAX_LISTING_BYTES)
        self._check_container(reply)
        body = check(reply, "the right to list the container").body
        try:
            entries = [_entry(item) for item in (json.loads(body) if reply.status != 204 else [])]
        except (ValueError, LookupError, TypeError, RecursionError):
            raise malformed("the listing") from None
        # Only an empty page ends a listing: a middleware may hide entries from a full one.
        return Page(entries, entries[-1].key if entries else None)

    async def read(
        self, entry: Entry, extras: Extras = NO_EXTRAS, headers: Mapping[str, str] | None = None
    ) -> ObjectState:
        head = await self._head(entry.key, {"x-newest": "true", **(headers or {})})
        fields = _HEADER_MAP.to_fields(head.headers)
        if delete_at := head.headers.get("x-delete-at"):
            if not re.fullmatch(r"[0-9]{1,10}", delete_at):
                raise malformed("the reply")
            fields[DELETE_AT] = units.rfc_3339(int(delete_at))
        # An unknown header may be a proxy's and differ in each reply; it only has to stay.
        kept = {name: "" for name in _unmodelled(head.headers) if not FICKLE.fullmatch(name)}
        kept |= {name: head.headers[name] for name in _COMPARED if name in head.headers}
        version = head.headers.get("x-object-version-id")
        state = ObjectState(entry, *head.etag_and_size(), version, fields, head.headers, kept)
        state.is_link = _SYMLINK in head.headers
        return state

    async def first_bytes(self, state: ObjectState) -> bytes | None:
        headers = {"x-newest": "true", **RANGE}
        reply = await self._account.send("GET", self._path(state.entry.key), headers, b"", LIMIT)
        return stored_bytes(check(reply, _READ), state)

    async def prepare(self, edit: Edit) -> None:
        if edit.state.is_link:
            raise UnsafeChangeError(
                "Symlink", "symlinks are never written; select the target, and exclude the link"
            )
        if ceph.is_ceph(edit.state.headers):
            ceph.check_custom_keys(edit.changes)
            ceph.check_swift_removals(edit.changes)
        check_limits(edit.target, _post_headers(edit), await self._limits.get(self._fetch_limits))

    async def write(self, edit: Edit) -> Receipt:
        reply = await self._account.send(
            "POST", self._path(edit.state.entry.key), _post_headers(edit)
        )
        if reply.status == 307:
            raise StoreError("Symlink", "the object was replaced by a symlink after it was read")
        check(reply, _WRITE)
        return Receipt()

    async def put_back(self, edit: Edit) -> None:
        await self.write(edit)

    async def caveats(self, edit: Edit) -> Sequence[str]:
        adds = any(c.field in STANDARD_HEADERS and c.before is None for c in edit.changes)
        if adds and ceph.is_ceph(edit.state.headers):
            return [f"this cannot be undone here: {ceph.NO_SWIFT_REMOVAL}"]
        return ()

    async def rehearsal(self, edit: Edit) -> Rehearsal:
        return Rehearsal.NEEDLESS

    def hint(self, unconfirmed: Sequence[Change]) -> str | None:
        if any(c.field.startswith(METADATA) and "_" in c.field for c in unconfirmed):
            return "Swift silently drops a custom key that holds `_`; write `-` instead"
        return "the cluster may not list the header among its allowed_headers"

    async def upload(self, key: str, content: bytes) -> None:
        digest = hashlib.md5(content, usedforsecurity=False).hexdigest()
        headers = {"content-type": "application/x-ndjson", "etag": digest}
        reply = await self._account.send("PUT", self._path(key), headers, content)
        self._check_container(reply)
        check(reply, _WRITE)

    async def download(self, key: str) -> bytes:
        headers = {"x-newest": "true"}
        reply = await self._account.send(
            "GET", self._path(key), headers, max_bytes=MAX_DOWNLOAD_BYTES
        )
        return check(reply, _READ).body

    async def may_discard(self, key: str) -> bool:
        container = (await self._head_container()).headers
        # Such a container keeps a copy of whatever is deleted.
        if "x-history-location" in container:
            return False
        # Deleting the absent key tests the permission. Without a version, the deletion would leave
        # a delete marker in a versioned container.
        return await self._try_delete(key, "null" if "x-versions-enabled" in container else None)

    async def create_scratch(self, key: str, content: bytes, like: ObjectState) -> None:
        headers = _post_headers(Edit(like, (), bool))
        check(await self._account.send("PUT", self._path(key), headers, content), _WRITE)

    async def discard(self, key: str) -> None:
        head = await self._account.send("HEAD", self._path(key), {"x-newest": "true"})
        if not await self._try_delete(key, head.headers.get("x-object-version-id")):
            raise StoreError("AccessDenied", f"the user needs {_WRITE}")

    async def describe(self) -> Description:
        headers = (await self._head_container()).headers
        is_versioned = headers.get("x-versions-enabled", "").lower() == "true" or any(
            f"x-{kind}-location" in headers for kind in ("versions", "history")
        )
        is_ceph = ceph.is_ceph(headers)
        return Description(
            ceph.NAME if is_ceph else "Swift",
            await self._account.origin(),
            headers.get("date"),
            versioning="Enabled" if is_versioned else "",
            limits=[ceph.NO_SWIFT_REMOVAL] if is_ceph else [],
        )

    async def experiment(self, scratch: ObjectState) -> Sequence[Observation]:
        key = scratch.entry.key
        headers = _post_headers(Edit(scratch, (), bool))
        odd = {"x-object-meta-under_score": "1", "if-match": "0" * 32}
        conditional = await self._account.send("POST", self._path(key), headers | odd)
        if conditional.status == 412:
            del odd["if-match"]
            await self._account.send("POST", self._path(key), headers | odd)
        kept = "x-object-meta-under_score" in (await self._head(key, {"x-newest": "true"})).headers
        return [
            Observation("a POST obeys If-Match", conditional.status == 412),
            Observation("a custom key with _ is stored as it is", kept),
        ]

    async def _head_container(self) -> Reply:
        reply = await self._account.send("HEAD", self._path(), {})
        self._check_container(reply)
        return check(reply, _READ)

    async def _try_delete(self, key: str, version: str | None) -> bool:
        """Deletes a scratch object. Returns False if that is forbidden, and True if it is gone."""
        if not is_scratch(key):
            raise ValueError("only scratch objects are ever deleted")
        query = encode_query({"version-id": version} if version else {})
        reply = await self._account.send("DELETE", self._path(key) + query, {})
        return reply.status != 403 and (reply.status == 404 or check(reply, _WRITE).ok)

    async def _head(self, key: str, headers: Mapping[str, str]) -> Reply:
        """Fetches the object's own headers, never those of a symlink's target."""
        own = await self._account.send("HEAD", self._path(key) + "?symlink=get", headers)
        if own.status == 404:
            self._check_container(await self._account.send("HEAD", self._path(), {}))
        target, _, query = check(own, _READ).headers.get(_SYMLINK, "").partition("?")
        if not query.startswith("version-id=") or unquote(target) != f"{self._container}/{key}":
            return own
        # In a versioned container each object is a link to its current version. Only the link
        # shows the expiry, and only the version shows the content and its manifest. A plain
        # HEAD would follow a version that is itself a symlink, and may not say that it did.
        version = encode_query({"symlink": "get", "version-id": query.removeprefix("version-id=")})
        current = await self._account.send("HEAD", self._path(key) + version, headers)
        expiry = {name: own.headers[name] for name in ("x-delete-at",) if name in own.headers}
        return current._replace(headers=check(current, _READ).headers | expiry)

    async def _fetch_limits(self) -> dict[str, int]:
        return parse_limits(await self._account.info())

    def _path(self, key: str | None = None) -> str:
        path = f"/{self._container}" if key is None else f"/{self._container}/{key}"
        # Encoded dots keep a proxy from resolving `a/../b` to another object.
        return "/".join(
            segment.replace(".", "%2E") if segment in (".", "..") else segment
            for segment in encode_path(path).split("/")
        )

    def _check_container(self, reply: Reply) -> None:
        if reply.status == 404:
            raise BucketError("NoSuchBucket", "the container does not exist; check bucket.name")


def _entry(item: Mapping[str, str]) -> Entry:
    if not isinstance(item["name"], str):
        raise TypeError
    # A dynamic large object is listed as empty, whatever its size.
    return Entry(item["name"], int(item["bytes"]) or None, f"{item['hash']}{item['last_modified']}")


def _unmodelled(headers: Mapping[str, str]) -> dict[str, str]:
    """Returns the headers that are no fields, but that a POST must resend to keep them."""
    return {
        name: value
        for name, value in headers.items()
        if not _HEADER_MAP.covers(name) and not _NEVER_RESENT.fullmatch(name)
    }


def _post_headers(edit: Edit) -> dict[str, str]:
    """Returns the headers of the POST that makes the edit and keeps everything else."""
    state = edit.state
    target = edit.target
    headers = _unmodelled(state.headers)
    if moment := units.instant(target.get(DELETE_AT, "")):
        headers["x-delete-at"] = str(int(moment.timestamp()))
    elif DELETE_AT in state.fields:
        headers["x-remove-delete-at"] = "x"  # Ceph keeps an expiry that is merely left out.
    return headers | _HEADER_MAP.to_headers(target)
