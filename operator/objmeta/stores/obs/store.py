"""This module is the OBS store, which edits metadata in place with `PUT ?metadata`.

The vendor's documentation leaves much open, so each call is one that is right under every reading.
"""

import base64
import contextlib
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote, urlencode

from objmeta.policy.fields import (
    CONTENT_DISPOSITION,
    METADATA,
    REDIRECT,
    STORAGE_CLASS,
    TAGS,
    Change,
    Fields,
    members,
)
from objmeta.policy.models import Bucket
from objmeta.stores.credentials import Credentials
from objmeta.stores.description import Description, Observation
from objmeta.stores.errors import (
    BucketError,
    SpecError,
    StoreError,
    TransientError,
    UnsafeChangeError,
)
from objmeta.stores.http.session import Reply, Session
from objmeta.stores.obs.experiments import Experiments
from objmeta.stores.obs.signing import ObsAuth
from objmeta.stores.once import Once
from objmeta.stores.protocol import (
    COPY_ATTRIBUTES,
    FULL_PAGE,
    NO_EXTRAS,
    Edit,
    Entry,
    Extras,
    ObjectState,
    Page,
    Receipt,
)
from objmeta.stores.rest.address import address_of
from objmeta.stores.rest.failures import error_code
from objmeta.stores.rest.store import RestStore, as_unsafe, at_version, md5_base64

CREDENTIAL_KEYS = (
    "OBS_ACCESS_KEY_ID",
    "OBS_SECRET_ACCESS_KEY",
    "OBS_SECURITY_TOKEN",
    "OBS_SSE_C_KEY",
)

_ARCHIVES = ("COLD", "DEEP_ARCHIVE")
_SSE_C = "x-obs-server-side-encryption-customer-"
_KEPT = {
    "x-obs-server-side-encryption",
    "x-obs-server-side-encryption-kms-key-id",
    f"{_SSE_C}algorithm",
    "x-obs-object-lock-mode",
    "x-obs-object-lock-retain-until-date",
    "x-obs-object-type",
}
_FORCED_DISPOSITION = "attachment"
_DISPOSITION_SAMPLE = 20
_DOTTED_NAME = (
    "OBS's certificate does not cover a bucket's name with dots, and OBS refuses path addressing; "
    "bind a domain to the bucket, and give it as the endpoint with addressing: customDomain"
)


class ObsStore(RestStore):
    """Implements `protocol.Store` for one OBS bucket."""

    vendor = "x-obs-"
    iam_prefix = "obs:object:"
    list_action = "obs:bucket:ListBucket"

    def __init__(self, bucket: Bucket, credentials: Credentials, session: Session) -> None:
        assert bucket.endpoint
        address = address_of(bucket, bucket.endpoint)
        signed_name = address.origin.host if address.is_custom_domain else bucket.name
        self._signed_root = f"/{signed_name}" if address.path == "/" else ""
        if "." in bucket.name and not address.is_custom_domain:
            self._send = self._send_with_advice  # type: ignore[method-assign]
        super().__init__(bucket, address, _auth_for(credentials, self._signed_root), session)
        self._customer_key = _customer_key_headers(credentials)
        self._key_worked_last = False  # whether the next HEAD first tries the SSE-C key
        self._shows_stored_disposition: Once[bool] = Once()

    def renew(self, credentials: Credentials) -> None:
        self._auth = _auth_for(credentials, self._signed_root)

    async def list(
        self, prefix: str, after: str, token: str | None, limit: int = FULL_PAGE
    ) -> Page:
        return await self._list(
            {"prefix": prefix, "marker": token or after, "max-keys": str(limit)}, "NextMarker"
        )

    async def read(
        self, entry: Entry, extras: Extras = NO_EXTRAS, headers: Mapping[str, str] | None = None
    ) -> ObjectState:
        query = at_version(entry.version_id)
        with_key = self._key_worked_last
        sent = {**(headers or {}), **self._customer_key} if with_key else headers
        head = await self._send("HEAD", entry.key, query, sent)
        if head.status == 400:
            head = await self._retry_head(entry, headers, head, not with_key)
        if not head.ok:
            raise await self._head_error(entry, head)
        state = self._state(entry, head)
        if "x-obs-request-id" not in state.headers and any(n[:5] == "x-amz" for n in state.headers):
            # An S3 server could take `PUT ?metadata` for the upload of an empty object.
            raise SpecError("InvalidPolicy", "the endpoint answers as S3; set bucket.provider: s3")
        if not _KEPT.isdisjoint(state.headers):
            state.kept |= {
                name: state.headers[name] for name in sorted(_KEPT & state.headers.keys())
            }
        if _has_own_expiry(state):
            # Only the expiry's presence is verified, since its date may count from the last change.
            state.kept["x-obs-expiration"] = ""
        state.restorable = (TAGS,)
        state.is_link = state.headers.get("x-obs-object-type") == "Symlink"
        if TAGS in extras or COPY_ATTRIBUTES in extras:
            await self._read_tags(state)
        return state

    async def first_bytes(self, state: ObjectState) -> bytes | None:
        if state.fields[STORAGE_CLASS] in _ARCHIVES:
            return None
        is_encrypted = f"{_SSE_C}algorithm" in state.headers
        return await self._first_bytes(state, self._customer_key if is_encrypted else {})

    async def prepare(self, edit: Edit) -> None:
        self._check_limits(edit)
        state = edit.state
        if state.is_link:
            raise UnsafeChangeError(
                "Symlink", "OBS does not document what an edit does to a symlink; exclude the link"
            )
        if not edit.beside_tags():
            return
        if state.fields[STORAGE_CLASS] in _ARCHIVES and not _leaves_archive(edit):
            raise UnsafeChangeError(
                "Archived",
                "an archived object is edited only once restored, and moved to another class",
            )
        if not _removes(edit):
            return
        if _has_own_expiry(state):
            raise UnsafeChangeError(
                "HasExpiry", "a removal needs REPLACE, which could cancel the object's own expiry"
            )
        if await self._hides_disposition(edit):
            raise UnsafeChangeError(
                "HiddenMetadata",
                "a removal must resend Content-Disposition, and this endpoint seems to show "
                "`attachment` whatever is stored; use a custom domain, or set contentDisposition",
            )
        try:
            if TAGS not in state.extras:
                await self._read_tags(state)
        except StoreError as error:
            raise as_unsafe(error, "TagsUnreadable", "the write could drop its tags") from None

    async def write(self, edit: Edit) -> Receipt:
        current = edit.state.fields
        target = edit.target
        if _leaves_archive(edit):
            # Nothing else can be edited until the object has left the archive.
            await self._merge(edit, current, {STORAGE_CLASS: target[STORAGE_CLASS]})
            return Receipt(complete=len(edit.changes) == 1)
        if edit.touches_tags():
            return await self._write_tags(edit)
        if _removes(edit):
            await self._replace(edit)
            # The storage class changes in a later call, so that the rest can first be verified and
            # mended.
            return Receipt(complete=target[STORAGE_CLASS] == current[STORAGE_CLASS])
        await self._merge(
            edit, target, {change.field: target[change.field] for change in edit.changes}
        )
        return Receipt()

    async def put_back(self, edit: Edit) -> None:
        await self._write_tags(edit)

    async def caveats(self, edit: Edit) -> Sequence[str]:
        caveats = []
        if "/" in edit.state.entry.key and any(
            c.field == REDIRECT and c.after for c in edit.changes
        ):
            caveats.append("OBS stores the redirect, but follows it only outside folders")
        # Undoing an addition is a removal, which `prepare` refuses in these two cases.
        if any(change.before is None for change in edit.beside_tags()):
            if _has_own_expiry(edit.state):
                caveats.append("this cannot be undone: a removal could cancel the object's expiry")
            elif await self._hides_disposition(edit):
                caveats.append("this cannot be undone here: a removal would store `attachment`")
        return caveats

    async def create_scratch(self, key: str, content: bytes, like: ObjectState) -> None:
        headers = self._headers_with_tags(like.fields)
        self._check(await self._send("PUT", key, {}, headers, content), "PutObject")

    async def describe(self) -> Description:
        reply = await self._send("GET", "", {"max-keys": "1"})
        if "x-obs-request-id" not in reply.headers:
            raise SpecError("InvalidPolicy", "the endpoint is not OBS; check bucket.provider")
        return await self._describe("OBS", reply, ())

    async def experiment(self, scratch: ObjectState) -> Sequence[Observation]:
        return await Experiments(self._send, scratch.entry.key).run()

    def hint(self, unconfirmed: Sequence[Change]) -> str | None:
        if any(c[:2] == (CONTENT_DISPOSITION, _FORCED_DISPOSITION) for c in unconfirmed):
            return "OBS's default domains may force `attachment`; use addressing: customDomain"
        return None

    async def _send_with_advice(self, *arguments: Any, **options: Any) -> Reply:
        """Stands in for `_send` if the bucket's name has dots, to give better advice.

        For such a name, following the usual advice on either of these two errors leads to the
        other.
        """
        try:
            reply = await super()._send(*arguments, **options)
        except BucketError as error:
            if error.reason != "UntrustedCertificate" or self._address.path != "/":
                raise
            raise BucketError(error.reason, f"{error.message}. {_DOTTED_NAME}") from None
        if error_code(reply, self.vendor) == "VirtualHostDomainRequired":
            raise BucketError("VirtualHostDomainRequired", _DOTTED_NAME)
        return reply

    async def _merge(self, edit: Edit, custom_from: Fields, changed: Fields) -> None:
        """Sets the `changed` fields, and resends the custom metadata in `custom_from`."""
        # REPLACE_NEW may or may not keep custom keys that are not sent, so all are sent.
        custom = {name: value for name, value in custom_from.items() if name.startswith(METADATA)}
        await self._put_metadata(
            edit, "REPLACE_NEW", self._header_map.to_headers({**custom, **changed})
        )

    async def _replace(self, edit: Edit) -> None:
        """Replaces all the metadata but the storage class, which is how a field is removed."""
        fields = {name: value for name, value in edit.target.items() if name != STORAGE_CLASS}
        await self._put_metadata(edit, "REPLACE", self._headers_with_tags(fields))

    def _headers_with_tags(self, fields: Fields) -> dict[str, str]:
        headers = self._header_map.to_headers(fields)
        if tags := members(fields, TAGS):
            headers["x-obs-tagging"] = urlencode(tags, quote_via=quote)
        return headers

    async def _put_metadata(self, edit: Edit, directive: str, headers: dict[str, str]) -> None:
        state = edit.state
        headers["x-obs-metadata-directive"] = directive
        if f"{_SSE_C}algorithm" in state.headers:
            headers |= self._customer_key
        # The version is pinned, so that the write cannot land on an upload that came after the
        # read.
        query = {"metadata": None} | at_version(state.version)
        reply = await self._send("PUT", state.entry.key, query, headers)
        if not reply.ok:
            raise await self._write_error(reply, "ModifyObjectMetaData")

    async def _retry_head(
        self, entry: Entry, headers: Mapping[str, str] | None, reply: Reply, with_key: bool
    ) -> Reply:
        """Repeats a HEAD that got 400, with or without the SSE-C key, or raises with a hint.

        Only a refusal tells whether an object needs the key, and a bucket may hold both kinds.
        """
        if self._customer_key:
            sent = {**(headers or {}), **(self._customer_key if with_key else {})}
            reply = await self._send("HEAD", entry.key, at_version(entry.version_id), sent)
            if reply.status != 400:
                self._key_worked_last = with_key
                return reply
        await self._raise_if_bucket_is_at_fault()
        try:
            return self._check(reply, "GetObject")
        except StoreError as error:
            hint = "check the version id; " if entry.version_id else ""
            hint += "if the object is encrypted with SSE-C, put its key in OBS_SSE_C_KEY"
            raise type(error)(error.reason, f"{error.message}: {hint}") from None

    async def _hides_disposition(self, edit: Edit) -> bool:
        """Whether the endpoint may be showing `attachment` in place of the stored value.

        That does not matter if the policy names Content-Disposition itself.
        """
        return (
            edit.state.fields.get(CONTENT_DISPOSITION) == _FORCED_DISPOSITION
            and not edit.is_named(CONTENT_DISPOSITION)
            and not self._address.is_custom_domain
            and not await self._shows_stored_disposition.get(self._find_other_disposition)
        )

    async def _find_other_disposition(self) -> bool:
        """One object that is not shown as an attachment proves that the endpoint forces none."""
        try:
            for entry in (await self.list("", "", None)).entries[:_DISPOSITION_SAMPLE]:
                head = await self._send("HEAD", entry.key)
                if head.ok and head.headers.get("content-disposition") != _FORCED_DISPOSITION:
                    return True
        except (TransientError, BucketError):
            raise
        except StoreError:
            pass  # Listing is not allowed, so there is no proof to be had.
        return False


def _removes(edit: Edit) -> bool:
    return any(change.after is None for change in edit.beside_tags())


def _leaves_archive(edit: Edit) -> bool:
    """Whether the edit moves a restored object out of an archive class."""
    return (
        edit.state.fields[STORAGE_CLASS] in _ARCHIVES
        and edit.target[STORAGE_CLASS] not in _ARCHIVES
        and 'ongoing-request="false"' in edit.state.headers.get("x-obs-restore", "")
    )


def _has_own_expiry(state: ObjectState) -> bool:
    """Whether the object has an expiry that does not come from a lifecycle rule."""
    expiration = state.headers.get("x-obs-expiration")
    return expiration is not None and "rule-id" not in expiration


def _auth_for(credentials: Credentials, root: str) -> ObsAuth:
    return ObsAuth(
        credentials.for_header("OBS_ACCESS_KEY_ID"),
        credentials.for_header("OBS_SECRET_ACCESS_KEY"),
        credentials.optional_for_header("OBS_SECURITY_TOKEN"),
        root,
    )


def _customer_key_headers(credentials: Credentials) -> dict[str, str]:
    if not (encoded := credentials.get("OBS_SSE_C_KEY")):
        return {}
    key = b""
    with contextlib.suppress(ValueError):
        key = base64.b64decode(encoded, validate=True)
    if len(key) != 32:
        raise credentials.invalid("OBS_SSE_C_KEY", "must be 32 bytes, encoded as base64")
    return {
        f"{_SSE_C}algorithm": "AES256",
        f"{_SSE_C}key": encoded,
        f"{_SSE_C}key-md5": md5_base64(key),
    }
