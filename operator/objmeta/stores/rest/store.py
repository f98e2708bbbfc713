"""This module holds the base class of the OBS and S3 stores."""

import base64
import contextlib
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Mapping, Sequence
from typing import ClassVar

import httpx

from objmeta.policy.fields import (
    METADATA,
    REDIRECT,
    STANDARD_CLASS,
    STORAGE_CLASS,
    TAGS,
    members,
    to_bytes,
)
from objmeta.policy.models import Bucket
from objmeta.policy.providers import PROVIDERS
from objmeta.policy.scratch import is_scratch
from objmeta.stores.description import Description
from objmeta.stores.errors import (
    UNSUPPORTED,
    BucketError,
    NotFoundError,
    StoreError,
    TransientError,
    UnsafeChangeError,
)
from objmeta.stores.first_bytes import LIMIT, RANGE, stored_bytes
from objmeta.stores.headers import HeaderMap
from objmeta.stores.http.session import (
    MAX_DOWNLOAD_BYTES,
    MAX_LISTING_BYTES,
    MAX_REPLY_BYTES,
    Reply,
    Session,
    encode_path,
    encode_query,
)
from objmeta.stores.protocol import (
    FULL_PAGE,
    WITH_TAGS,
    Edit,
    Entry,
    ObjectState,
    Page,
    Receipt,
    Rehearsal,
    Uploads,
)
from objmeta.stores.rest import xml
from objmeta.stores.rest.address import Address
from objmeta.stores.rest.encoded_words import decoded
from objmeta.stores.rest.failures import error_code, error_for
from objmeta.stores.rest.settings import BucketSettings

Query = Mapping[str, str | None]
_MAX_REDIRECT_BYTES = 2048
_MAX_SCRATCH_VERSIONS = 64
_tags_in = xml.remembering(xml.parse_tags)


class RestStore(ABC):
    """The part of `protocol.Store` that is the same for OBS and S3."""

    vendor: ClassVar[str]  # the prefix of the provider's own headers
    iam_prefix: ClassVar[str]  # the prefix of the IAM actions on objects
    list_action: ClassVar[str]  # the IAM action that a listing needs
    uploads: Uploads | None = None

    def __init__(
        self, bucket: Bucket, address: Address, auth: httpx.Auth, session: Session
    ) -> None:
        session.require_allowed(address.origin)
        self._bucket = bucket
        self._address = address
        self._auth = auth
        self._session = session
        self._payer = {f"{self.vendor}request-payer": "requester"} if bucket.requester_pays else {}
        self._header_map = HeaderMap(
            f"{self.vendor}meta-",
            {
                REDIRECT: f"{self.vendor}website-redirect-location",
                STORAGE_CLASS: f"{self.vendor}storage-class",
            },
        )
        self._tag_count = f"{self.vendor}tagging-count"
        self._version_id = f"{self.vendor}version-id"
        # This holds the last version that `upload` wrote of each scratch key.
        self._versions: dict[str, str | None] = {}
        self._settings = BucketSettings(self._send, self.vendor)

    async def locate(self) -> str:
        return self._address.location

    @abstractmethod
    async def list(
        self, prefix: str, after: str, token: str | None, limit: int = FULL_PAGE
    ) -> Page: ...

    async def upload(self, key: str, content: bytes) -> None:
        headers = {"content-type": "application/x-ndjson", "content-md5": md5_base64(content)}
        reply = self._check(await self._send("PUT", key, {}, headers, content), "PutObject")
        if is_scratch(key):  # A lease is written again and again, and only its last version counts.
            former = self._versions.get(key)
            version = reply.headers.get(self._version_id)
            self._versions[key] = version
            if former and former != version and await self._settings.versioning():
                await self._delete(key, former)

    async def download(self, key: str) -> bytes:
        reply = await self._send("GET", key, max_bytes=MAX_DOWNLOAD_BYTES)
        return self._check(reply, "GetObject").body

    async def _first_bytes(self, state: ObjectState, headers: Mapping[str, str]) -> bytes | None:
        query = at_version(state.entry.version_id)
        reply = await self._send("GET", state.entry.key, query, {**RANGE, **headers}, b"", LIMIT)
        if error_code(reply, self.vendor) == "InvalidObjectState":
            return None
        return stored_bytes(self._check(reply, "GetObject"), state)

    async def caveats(self, edit: Edit) -> Sequence[str]:
        return ()

    async def rehearsal(self, edit: Edit) -> Rehearsal:
        return Rehearsal.NEEDLESS

    async def may_discard(self, key: str) -> bool:
        if not await self._settings.allow_deletion():
            return False
        try:
            # Deleting the absent key tests the permission. Without a version, the deletion would
            # leave a delete marker in a versioned bucket.
            reply = await self._delete(key, "null" if await self._settings.versioning() else None)
        except (TransientError, BucketError):
            raise
        except StoreError:
            return False
        marker = reply.headers.get(self._version_id)
        if not marker or await self._settings.versioning():
            return True
        # The bucket keeps versions although its settings did not say so, and the deletion has left
        # a marker.
        self._settings.note_versions()
        with contextlib.suppress(StoreError):
            await self._delete(key, marker)
        return False

    async def discard(self, key: str) -> None:
        self._versions.pop(key, None)
        null_version = "null" if await self._settings.versioning() else None
        for attempt in range(_MAX_SCRATCH_VERSIONS):
            head = await self._send("HEAD", key)
            # Credentials that may not list the bucket get 403 for a missing key.
            if head.status == 404 or (attempt and head.status == 403):
                return
            await self._delete(key, head.headers.get(self._version_id) or null_version)
        raise StoreError("ScratchLeft", "the store accepts the deletion, and keeps the object")

    async def _delete(self, key: str, version: str | None) -> Reply:
        """Deletes a scratch object or one version of it. A missing object is no error."""
        if not is_scratch(key):
            raise ValueError("only scratch objects are ever deleted")
        reply = await self._send("DELETE", key, at_version(version))
        if reply.status == 404 and error_code(reply, self.vendor) != "NoSuchBucket":
            return reply
        return self._check(reply, "DeleteObjectVersion" if version else "DeleteObject")

    async def _describe(self, server: str, reply: Reply, limits: Sequence[str]) -> Description:
        locks = await self._settings.locks()
        return Description(
            server,
            self._address.origin,
            reply.headers.get("date"),
            await self._settings.versioning(),
            locks.enabled,
            locks.default,
            await self._settings.encryption(),
            limits,
        )

    def _send(
        self,
        method: str,
        key: str,
        query: Query | None = None,
        headers: Mapping[str, str] | None = None,
        body: bytes = b"",
        max_bytes: int = MAX_REPLY_BYTES,
        extra_seconds: int = 0,
    ) -> Awaitable[Reply]:
        return self._session.send(
            method,
            self._address.origin,
            self._address.path + encode_path(key) + (encode_query(query) if query else ""),
            {**self._payer, **headers} if headers else self._payer,
            body,
            auth=self._auth,
            max_bytes=max_bytes,
            extra_seconds=extra_seconds,
        )

    def _check(self, reply: Reply, action: str) -> Reply:
        """Returns a successful reply, or raises its error. `action` is the IAM action used."""
        if not reply.ok:
            raise error_for(reply, self.vendor, self.iam_prefix + action)
        return reply

    async def _write_error(self, reply: Reply, action: str) -> StoreError:
        return await self._diagnose_signature(
            error_for(reply, self.vendor, self.iam_prefix + action)
        )

    async def _diagnose_signature(self, error: StoreError) -> StoreError:
        """Turns a refused signature into one object's error, if the credentials work otherwise.

        A store may sign an unusual stored value differently than we do, and that must not stop the
        pass. Any other error is returned as it is.
        """
        if error.reason != "SignatureDoesNotMatch":
            return error
        await self._raise_if_bucket_is_at_fault()
        message = (
            f"{error.message.partition(':')[0]}: the store refuses the signature over this "
            "object's values, as some do for text that is not ASCII or has two spaces in a row"
        )
        return error.recast(StoreError, message)

    async def _list(self, query: Query, token_element: str) -> Page:
        return xml.parse_listing((await self._fetch_listing(query)).body, token_element)

    async def _fetch_listing(self, query: Query) -> Reply:
        given = {name: value for name, value in query.items() if value}
        given |= {"encoding-type": "url"}
        reply = await self._send("GET", "", given, max_bytes=MAX_LISTING_BYTES)
        if not reply.ok:
            raise error_for(reply, self.vendor, self.list_action)
        return reply

    async def _head_error(self, entry: Entry, head: Reply) -> StoreError:
        """Returns the error for a failed HEAD, or raises BucketError if the bucket is at fault."""
        if head.status in (301, 400, 403, 404) and not error_code(head, self.vendor):
            await self._raise_if_bucket_is_at_fault()
        action = "GetObjectVersion" if entry.version_id else "GetObject"
        return error_for(head, self.vendor, self.iam_prefix + action)

    def _state(self, entry: Entry, head: Reply) -> ObjectState:
        """Builds an object's state from the reply to its HEAD."""
        headers = head.headers
        fields = self._header_map.to_fields(headers)
        fields.setdefault(STORAGE_CLASS, STANDARD_CLASS)
        version = headers.get(self._version_id) or entry.version_id
        etag, size = head.etag_and_size()
        if "content-length" not in headers:
            size = entry.size or 0
        # The count stands in for tags that are not yet read.
        count = headers.get(self._tag_count, "0")
        kept = {} if count == "0" else {self._tag_count: count}
        return ObjectState(entry, etag, size, version, fields, headers, kept)

    async def _raise_if_bucket_is_at_fault(self) -> None:
        """Lists one key, and raises the BucketError if that gives one.

        A HEAD's error has no body, so bad credentials look like one forbidden object.
        """
        reply = await self._send("GET", "", {"max-keys": "1"})
        if not reply.ok:
            error = error_for(reply, self.vendor, self.list_action)
            if isinstance(error, BucketError):
                raise error

    async def _subresource(self, state: ObjectState, name: str, query: Query) -> Reply | None:
        """Fetches a subresource of the object. Returns None if the store does not support it."""
        reply = await self._send("GET", state.entry.key, {name: None, **query})
        return None if reply.status in (405, 501) else reply

    async def _read_tags(self, state: ObjectState) -> None:
        """Adds the object's tags to its state."""
        reply = await self._subresource(state, "tagging", at_version(state.version))
        state.lacks_tagging = reply is None
        if reply and error_code(reply, self.vendor) != "NoSuchTagSet":
            body = self._check(reply, self._tagging("Get", state)).body
            # Ceph answers with nothing for a tag set that it cannot decode, and counts as empty.
            if body or state.headers.get(self._tag_count) != "0":
                state.fields.update({TAGS + k: v for k, v in _tags_in(body).items()})
        state.kept.pop(self._tag_count, None)
        state.extras |= WITH_TAGS

    async def _write_tags(self, edit: Edit, may_delete: bool = True) -> Receipt:
        """Replaces the object's tags. Without `may_delete`, it stores an empty set for no tags."""
        key = edit.state.entry.key
        query = {"tagging": None} | at_version(edit.state.version)
        tags = members(edit.target, TAGS)
        if tags or not may_delete:
            body = xml.render_tags(tags)
            reply = await self._send("PUT", key, query, xml_headers(body), body)
            self._check(reply, self._tagging("Put", edit.state))
        else:
            self._check(await self._send("DELETE", key, query), self._tagging("Delete", edit.state))
        return Receipt(complete=not edit.beside_tags())

    def _tagging(self, verb: str, state: ObjectState) -> str:
        """Names the IAM actions that a tagging call needs. One on a version needs a second."""
        also = f" and {self.iam_prefix}{verb}ObjectVersionTagging" if state.version else ""
        return f"{verb}ObjectTagging{also}"

    def _check_limits(self, edit: Edit) -> None:
        """Raises UnsafeChangeError if the edited object would exceed the provider's limits.

        Validating the policy cannot tell: it sees one rule, and neither the object's own fields nor
        its key.
        """
        provider = PROVIDERS[self._bucket.provider]
        target = edit.target
        assert provider.tags
        assert provider.max_metadata_bytes
        if edit.state.lacks_tagging and edit.touches_tags():
            named = [change.field for change in edit.changes if change.field.startswith(TAGS)]
            raise UnsafeChangeError(UNSUPPORTED, "this store has no object tags", named)
        custom = members(target, METADATA)
        tags = members(target, TAGS)
        changed = {change.field: change.after or "" for change in edit.changes}
        size = sum(len(to_bytes(key + decoded(value))) for key, value in custom.items())
        if members(changed, METADATA) and size > provider.max_metadata_bytes:
            excess = f"{size} bytes of custom metadata; the limit is {provider.max_metadata_bytes}"
        elif edit.touches_tags() and len(tags) > provider.tags.count:
            excess = f"{len(tags)} tags; the limit is {provider.tags.count}"
        elif any(
            len(value) > provider.tags.value_length for value in members(changed, TAGS).values()
        ):
            excess = f"a tag value over the limit of {provider.tags.value_length} characters"
        elif len(changed.get(REDIRECT, "")) > _MAX_REDIRECT_BYTES:
            excess = f"a redirect over the limit of {_MAX_REDIRECT_BYTES} bytes"
        else:
            return
        raise UnsafeChangeError("LimitExceeded", f"the object would have {excess}")


def as_unsafe(error: StoreError, reason: str, risk: str) -> StoreError:
    """Turns a denied read of something that a write must preserve into an UnsafeChangeError.

    `risk` says what the write could lose. Any other error is returned as it is.
    """
    if error.reason == "AccessDenied" and not isinstance(error, BucketError | NotFoundError):
        return error.recast(
            UnsafeChangeError, f"{risk}, which cannot be read: {error.message}", reason
        )
    return error


def at_version(version: str | None) -> dict[str, str | None]:
    """Returns the query that addresses a version, which is empty if there is none."""
    return {"versionId": version} if version else {}


def xml_headers(body: bytes) -> dict[str, str]:
    return {"content-type": "application/xml", "content-md5": md5_base64(body)}


def md5_base64(content: bytes) -> str:
    return base64.b64encode(hashlib.md5(content, usedforsecurity=False).digest()).decode()
