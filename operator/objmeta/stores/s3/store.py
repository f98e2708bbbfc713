"""Edits metadata by copying an object onto itself, with all that a copy would otherwise lose."""

import re
from collections.abc import Mapping, Sequence
from functools import partial

from objmeta.policy.fields import STANDARD_CLASS, STORAGE_CLASS, TAGS, Change
from objmeta.policy.models import Bucket
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import CredentialsError, StoreError, TransientError, UnsafeChangeError
from objmeta.stores.http.session import Reply, Session, encode_path
from objmeta.stores.once import Once
from objmeta.stores.protocol import NO_EXTRAS, Edit, Entry, Extras, ObjectState, Page, Receipt
from objmeta.stores.rest import xml
from objmeta.stores.rest.address import address_of
from objmeta.stores.rest.failures import error_code, error_for
from objmeta.stores.rest.store import RestStore, as_unsafe, at_version, md5_base64
from objmeta.stores.s3.acl import GRANT_PREFIX, parse_acl
from objmeta.stores.s3.copying import (
    ENCRYPTION,
    LOCK_MODE,
    carried_headers,
    check_copyable,
    is_archived,
    kept_of,
)
from objmeta.stores.s3.signing import S3Auth

_ACL = "acl"
_PRIVATE_ACL = "private acl"
_TAG_COUNT = "x-amz-tagging-count"
_SLOWEST_COPY = 10 * 2**20  # bytes a second
# How a store says that it takes no grants, or takes none from these credentials.
_GRANTS_REFUSED = (
    "AccessControlListNotSupported",
    "NotImplemented",
    "AccessDenied",
    "InvalidArgument",
)


class S3Store(RestStore):
    vendor = "x-amz-"
    iam_prefix = "s3:"
    list_action = "s3:ListBucket"

    def __init__(self, bucket: Bucket, credentials: Credentials, session: Session) -> None:
        region = bucket.region or "us-east-1"
        auth = S3Auth(
            credentials.for_header("AWS_ACCESS_KEY_ID"),
            credentials.for_header("AWS_SECRET_ACCESS_KEY"),
            credentials.optional_for_header("AWS_SESSION_TOKEN"),
            region,
        )
        address = address_of(bucket, bucket.endpoint or f"s3.{region}.amazonaws.com")
        super().__init__(bucket, address, auth, session)
        self._refused_headers: set[str] = set()
        self._locks_new_objects: Once[bool] = Once()
        self._encrypts_with_kms: Once[bool] = Once()

    async def list(self, prefix: str, after: str, token: str | None) -> Page:
        position = {"continuation-token": token} if token else {"start-after": after}
        return await self._list(
            {"list-type": "2", "prefix": prefix, **position}, "NextContinuationToken"
        )

    async def read(
        self, entry: Entry, extras: Extras = NO_EXTRAS, headers: Mapping[str, str] | None = None
    ) -> ObjectState:
        head = await self._send("HEAD", entry.key, at_version(entry.version_id), headers)
        state = await self._state(entry, head)
        state.kept = kept_of(state.headers)
        if state.version == "null" and not entry.version_id:
            state.version = None
        if TAGS in extras:
            await self._read_tags(state)
        elif state.headers.get(_TAG_COUNT, "0") != "0":
            state.kept[_TAG_COUNT] = state.headers[_TAG_COUNT]
        if _ACL in extras:
            await self._read_acl(state)
        return state

    async def prepare(self, edit: Edit) -> None:
        self._check_limits(edit)
        state = edit.state
        if not edit.beside_tags():
            return
        check_copyable(edit)
        await self._check_bucket_defaults(state)
        try:
            if _ACL not in state.extras:
                await self._read_acl(state)
        except StoreError as error:
            raise as_unsafe(error, "AclUnreadable", "a copy would reset its ACL") from None
        if state.unreadable:
            raise UnsafeChangeError("AclUnreadable", "the store hides an archived object's ACL")

    async def write(self, edit: Edit) -> Receipt:
        if edit.touches_tags():
            return await self._write_tags(edit)
        reply = await self._copy(edit)
        # A copy that fails after it has begun still answers 200.
        if not reply.ok or error_code(reply, self.vendor):
            raise await self._write_error(reply, "PutObject and s3:PutObjectAcl")
        result = xml.parse(reply.body.lstrip(), "CopyObjectResult", "the copy's reply")
        source = reply.headers.get("x-amz-copy-source-version-id")
        return Receipt(
            etag=result.findtext("ETag", "").strip('"'),
            version=reply.headers.get("x-amz-version-id"),
            overtaken=bool(source and edit.state.version and source != edit.state.version),
        )

    def hint(self, unconfirmed: Sequence[Change]) -> str | None:
        return "some S3-compatible stores accept fields that they do not keep"

    async def _copy(self, edit: Edit) -> Reply:
        """Sends every safeguard, and then goes without those that the store turns out to refuse."""
        state, headers = edit.state, self._copy_headers(edit)
        # Even a private ACL is spelled out if it can be: should another account own the object,
        # it must keep its rights when we become the owner.
        dispensable: dict[str, tuple[str, ...]] = {"if-match": ("NotImplemented",)}
        if _PRIVATE_ACL in state.extras:
            dispensable[f"{GRANT_PREFIX}full-control"] = _GRANTS_REFUSED
        omitted = self._refused_headers & dispensable.keys()
        while True:
            sent = {name: value for name, value in headers.items() if name not in omitted}
            reply = await self._send(
                "PUT", state.entry.key, {}, sent, extra_seconds=state.size // _SLOWEST_COPY
            )
            code = error_code(reply, self.vendor)
            if suspects := [n for n, codes in dispensable.items() if n in sent and code in codes]:
                omitted.add(suspects[-1])
            elif code == "MissingUploadObjectWithObjectLockHeaders" and "content-md5" not in sent:
                headers["content-md5"] = md5_base64(b"")  # as if it were a locked upload
            else:
                self._refused_headers |= omitted if reply.ok else set()
                return reply

    def _copy_headers(self, edit: Edit) -> dict[str, str]:
        state, target = edit.state, dict(edit.target)
        # Some compatible stores refuse the header altogether, so it is sent only when it matters.
        if target[STORAGE_CLASS] == state.fields[STORAGE_CLASS] == STANDARD_CLASS:
            del target[STORAGE_CLASS]
        return {
            **carried_headers(state.headers),
            **{name: value for name, value in state.kept.items() if name.startswith(GRANT_PREFIX)},
            **self._header_map.to_headers(target),
            "x-amz-metadata-directive": "REPLACE",
            # The source is not pinned to its version: that would put old content over a new upload.
            "x-amz-copy-source": encode_path(f"/{self._bucket.name}/{state.entry.key}"),
            "x-amz-copy-source-if-match": f'"{state.etag}"',  # holds when the copy begins
            "if-match": f'"{state.etag}"',  # and when it ends
        }

    async def _read_acl(self, state: ObjectState) -> None:
        reply = await self._send("GET", state.entry.key, {"acl": None})
        if is_archived(state) and error_code(reply, self.vendor) == "InvalidObjectState":
            state.unreadable = (GRANT_PREFIX,)
        elif reply.status not in (405, 501):  # Else the store has no ACLs.
            acl = parse_acl(self._check(reply, "GetObjectAcl").body)
            state.kept |= acl.headers
            if acl.is_private:
                state.extras |= {_PRIVATE_ACL}
        state.extras |= {_ACL}  # Only now: a retry must not take a failed read for an empty ACL.

    async def _check_bucket_defaults(self, state: ObjectState) -> None:
        """A copy is a new object: what it does not bring along, it gets from the bucket."""
        locks = state.version and await self._locks_new_objects.get(partial(self._ask_locks, state))
        if locks and LOCK_MODE not in state.kept:
            gain = "be locked by the bucket's default retention"
        elif ENCRYPTION not in state.kept and await self._encrypts_with_kms.get(self._ask_kms):
            gain = "be encrypted with the bucket's KMS key, and shut out readers who lack it"
        else:
            return
        raise UnsafeChangeError("BucketDefault", f"a copy would {gain}")

    async def _ask_kms(self) -> bool:
        return b"aws:kms" in (await self._ask("", "encryption")).body

    async def _ask_locks(self, state: ObjectState) -> bool:
        """Also makes sure that we see locks: HEAD hides them from those who may not read them."""
        configuration = await self._ask("", "object-lock")
        if configuration.ok or configuration.status == 403:
            for part in ("retention", "legal-hold"):
                if (reply := await self._ask(state.entry.key, part)).status == 403:
                    action = "s3:GetObjectRetention and s3:GetObjectLegalHold"
                    error = error_for(reply, self.vendor, action)
                    raise as_unsafe(error, "LockUnreadable", "a copy would drop any object lock")
        return (
            re.search(rb"<DefaultRetention>.*<(Days|Years)>", configuration.body, re.S) is not None
        )

    async def _ask(self, key: str, subresource: str) -> Reply:
        """A refusal is an answer too."""
        # A store that does not know the subresource sends the object or a listing instead.
        query, headers = ({}, {"range": "bytes=0-0"}) if key else ({"max-keys": "0"}, {})
        reply = await self._send("GET", key, {subresource: None, **query}, headers)
        if isinstance(
            error := error_for(reply, self.vendor, ""), TransientError | CredentialsError
        ):
            raise error
        return reply
