"""Edits metadata by copying an object onto itself, with all that a copy would otherwise lose."""

import time
from collections.abc import Mapping, Sequence
from functools import partial

from objmeta.policy import units
from objmeta.policy.fields import STANDARD_CLASS, STORAGE_CLASS, TAGS, Change
from objmeta.policy.models import Bucket
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import StoreError, TransientError, UnsafeChangeError
from objmeta.stores.http.session import Reply, Session, encode_path
from objmeta.stores.once import Once
from objmeta.stores.protocol import NO_EXTRAS, Edit, Entry, Extras, ObjectState, Page, Receipt
from objmeta.stores.rest import xml
from objmeta.stores.rest.address import address_of
from objmeta.stores.rest.failures import error_code, error_for
from objmeta.stores.rest.store import RestStore, as_unsafe, at_version, md5_base64
from objmeta.stores.s3.acl import GRANT_PREFIX, parse_acl
from objmeta.stores.s3.signing import S3Auth

MAX_COPY_BYTES = 5 * 2**30

_ACL = "acl"
_PRIVATE_ACL = "private acl"
_ARCHIVES = ("GLACIER", "DEEP_ARCHIVE")
_RETAIN_UNTIL = "x-amz-object-lock-retain-until-date"
_RETENTION = ("x-amz-object-lock-mode", _RETAIN_UNTIL)
_KEPT = (
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "x-amz-server-side-encryption-bucket-key-enabled",
    "x-amz-object-lock-legal-hold",
    "x-robots-tag",  # Swift's s3api stores it
)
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
        self._takes_grants = True
        self._locks_are_shown: Once[None] = Once()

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
        # A retention that has run out protects nothing, and S3 refuses to set it again.
        retained_until = units.instant(state.headers.get(_RETAIN_UNTIL, ""))
        is_over = retained_until is not None and retained_until.timestamp() <= time.time()
        names = _KEPT if is_over else _KEPT + _RETENTION
        state.kept = {name: state.headers[name] for name in names if name in state.headers}
        if state.version == "null" and not entry.version_id:
            state.version = None
        if TAGS in extras:
            await self._read_tags(state)
        if _ACL in extras:
            await self._read_acl(state)
        return state

    async def prepare(self, edit: Edit) -> None:
        self._check_limits(edit)
        state = edit.state
        if not edit.beside_tags():
            return
        _check_copyable(edit)
        if state.version:
            await self._locks_are_shown.get(partial(self._check_locks_are_shown, state))
        if state.headers.get("x-amz-tagging-count", "0") != "0":
            await self._read_tags_to_keep(state)
        if _ACL not in state.extras:
            try:
                await self._read_acl(state)
            except StoreError as error:
                raise as_unsafe(error, "AclUnreadable", "a copy would reset its ACL") from None

    async def write(self, edit: Edit) -> Receipt:
        if edit.touches_tags():
            return await self._write_tags(edit)
        # Even a private ACL is spelled out: if another account owns the object, it must keep
        # its rights when we become the owner.
        may_omit_grants = _PRIVATE_ACL in edit.state.extras
        with_grants = self._takes_grants or not may_omit_grants
        reply = await self._copy(edit, with_grants=with_grants)
        if with_grants and may_omit_grants and error_code(reply, self.vendor) in _GRANTS_REFUSED:
            reply = await self._copy(edit, with_grants=False)
            self._takes_grants &= not reply.ok
        # A copy that fails after it has begun still answers 200.
        if not reply.ok or error_code(reply, self.vendor):
            raise error_for(reply, self.vendor, "s3:PutObject and s3:PutObjectAcl")
        etag = xml.parse(reply.body.lstrip(), "CopyObjectResult", "the copy's reply").findtext(
            "ETag", ""
        )
        return Receipt(etag=etag.strip('"'), version=reply.headers.get("x-amz-version-id"))

    def hint(self, unconfirmed: Sequence[Change]) -> str | None:
        return "some S3-compatible stores accept fields that they do not keep"

    async def _copy(self, edit: Edit, *, with_grants: bool) -> Reply:
        state, target = edit.state, dict(edit.target)
        # Some compatible stores refuse the header altogether, so it is sent only when it matters.
        if target[STORAGE_CLASS] == state.fields[STORAGE_CLASS] == STANDARD_CLASS:
            del target[STORAGE_CLASS]
        kept = {
            n: v for n, v in state.kept.items() if with_grants or not n.startswith(GRANT_PREFIX)
        }
        headers = kept | self._header_map.to_headers(target)
        # The source is not pinned to its version: that would put old content over a new upload.
        headers["x-amz-copy-source"] = encode_path(f"/{self._bucket.name}/{state.entry.key}")
        headers["x-amz-copy-source-if-match"] = f'"{state.etag}"'
        headers["x-amz-metadata-directive"] = "REPLACE"
        reply = await self._send("PUT", state.entry.key, {}, headers)
        if error_code(reply, self.vendor) == "MissingUploadObjectWithObjectLockHeaders":
            # Some stores ask of a copy, which has no body, the digest that a locked upload needs.
            headers["content-md5"] = md5_base64(b"")
            reply = await self._send("PUT", state.entry.key, {}, headers)
        return reply

    async def _read_acl(self, state: ObjectState) -> None:
        reply = await self._send("GET", state.entry.key, {"acl": None})
        state.extras |= {_ACL}
        if reply.status in (405, 501):  # The store has no ACLs.
            return
        acl = parse_acl(self._check(reply, "GetObjectAcl").body)
        state.kept |= acl.headers
        if acl.is_private:
            state.extras |= {_PRIVATE_ACL}

    async def _check_locks_are_shown(self, state: ObjectState) -> None:
        """HEAD hides a lock from those who may not read it, and the copy would have none."""
        replies = [await self._send("GET", "", {"object-lock": None})]
        if replies[0].ok or replies[0].status == 403:
            replies += [
                await self._send("GET", state.entry.key, {part: None}, {"range": "bytes=0-0"})
                for part in ("retention", "legal-hold")
            ]
        for reply in replies:
            error = error_for(reply, self.vendor, "s3:GetObjectRetention and s3:GetObjectLegalHold")
            if isinstance(error, TransientError):
                raise error
            if reply.status == 403 and reply is not replies[0]:
                raise as_unsafe(error, "LockUnreadable", "a copy would drop any object lock")


def _check_copyable(edit: Edit) -> None:
    state = edit.state
    archived = state.fields[STORAGE_CLASS] in _ARCHIVES or "x-amz-archive-status" in state.headers
    thaws = edit.target[STORAGE_CLASS] not in _ARCHIVES and (
        'ongoing-request="false"' in state.headers.get("x-amz-restore", "")
    )
    if state.entry.version_id:
        raise UnsafeChangeError("OldVersion", "S3 cannot edit a version; only its tags can change")
    if state.size > MAX_COPY_BYTES:
        raise UnsafeChangeError("TooLarge", "S3 copies at most 5 GB in one call; upload it again")
    if archived and not thaws:
        raise UnsafeChangeError(
            "Archived",
            "an archived object cannot be copied; restore it and declare another storageClass, "
            "or exclude it",
        )
    if state.headers.get("x-amz-missing-meta", "0") != "0" or not _is_signable(edit):
        raise UnsafeChangeError(
            "HiddenMetadata",
            "the object has metadata that HTTP cannot carry, and a copy would lose",
        )


def _is_signable(edit: Edit) -> bool:
    """Whether every byte is UTF-8, as the signature needs."""
    try:
        "".join((*edit.target, *edit.target.values(), *edit.state.kept.values())).encode()
    except UnicodeEncodeError:
        return False
    return True
