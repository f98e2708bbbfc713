"""This module is the S3 store, which edits metadata by copying an object onto itself.

The copy resends all that it would otherwise lose.
"""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from urllib.parse import quote, urlencode

from objmeta.policy.fields import (
    CONTENT_DISPOSITION,
    STANDARD_CLASS,
    STORAGE_CLASS,
    TAGS,
    Change,
    Fields,
    members,
    to_bytes,
    with_changes,
)
from objmeta.policy.models import Bucket
from objmeta.stores.credentials import Credentials
from objmeta.stores.description import Description, Observation
from objmeta.stores.errors import (
    TOO_LARGE,
    UNSUPPORTED,
    NotFoundError,
    StoreError,
    UnsafeChangeError,
)
from objmeta.stores.http.session import MAX_LISTING_BYTES, Reply, Session, encode_path
from objmeta.stores.protocol import (
    CONTENT,
    COPY_ATTRIBUTES,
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
from objmeta.stores.rest import xml
from objmeta.stores.rest.address import Address, address_of
from objmeta.stores.rest.failures import error_code, error_for, words_in
from objmeta.stores.rest.settings import FIRST_BYTE
from objmeta.stores.rest.store import Query, RestStore, at_version, xml_headers
from objmeta.stores.s3 import servers
from objmeta.stores.s3.acl import FULL_CONTROL, GRANT_PREFIX, acl_document, grants_in, private_owner
from objmeta.stores.s3.checksums import WITH_CHECKSUMS, announcement
from objmeta.stores.s3.copy_attributes import RESTORABLE, CopyAttributes
from objmeta.stores.s3.copying import (
    carried_headers,
    check_copyable,
    echoed_headers,
    forces_download,
    is_archived,
    kept_of,
    seconds_to_copy,
)
from objmeta.stores.s3.locks import LOCK_PREFIX, check_settable, lock_documents
from objmeta.stores.s3.multipart import NO_SUCH_ETAG, S3Uploads, receipt_of
from objmeta.stores.s3.regions import endpoint_of, is_aws_host
from objmeta.stores.s3.rights import needed_by_copy
from objmeta.stores.s3.sampling import read_sample
from objmeta.stores.s3.sending import GRANT_REFUSED, Sender
from objmeta.stores.s3.signing import auth_for
from objmeta.stores.s3.subresources import Subresources
from objmeta.stores.s3.twins import TwinUpload

_WITH_COPY_ATTRIBUTES = frozenset([COPY_ATTRIBUTES])
_SIZE_REFUSED = ("EntityTooLarge", "InvalidRequest", "InvalidArgument", "NotImplemented")


class S3Store(RestStore):
    """Implements `protocol.Store` for one bucket on Amazon S3 or a compatible server."""

    vendor = "x-amz-"
    iam_prefix = "s3:"
    list_action = "s3:ListBucket"

    def __init__(self, bucket: Bucket, credentials: Credentials, session: Session) -> None:
        region = bucket.region or "us-east-1"
        auth = auth_for(credentials, region)
        self._endpoint = bucket.endpoint or endpoint_of(region)
        address = address_of(bucket, self._endpoint)
        is_aws = is_aws_host(address.origin.host)
        if is_aws and bucket.addressing == "auto" and "." in bucket.name:
            # AWS's wildcard certificate does not cover a bucket's name with dots.
            address = self._in_path_style(bucket)
        super().__init__(bucket, address, auth, session)
        self._server = servers.AWS if is_aws else servers.UNKNOWN
        self._sender = Sender(bucket.name, self._send, self._list_buckets)
        self._subresources = Subresources(self._send)
        self._copy_attributes = CopyAttributes(
            self._send, self._settings, self._subresources, self._header_map, self._read_tags
        )
        self.uploads = S3Uploads(
            bucket.name, self._send, self._sender, self._subresources, self._create_upload
        )
        self._forces_download = False

    def renew(self, credentials: Credentials) -> None:
        self._auth = auth_for(credentials, self._bucket.region)

    async def list(
        self, prefix: str, after: str, token: str | None, limit: int = FULL_PAGE
    ) -> Page:
        scope = {"prefix": prefix, "max-keys": str(limit)}
        if not (token and token.startswith(xml.BY_MARKER)):
            position = {"continuation-token": token} if token else {"start-after": after}
            query = {"list-type": "2", **scope, **position}
            page = await self._list(query, "NextContinuationToken")
            if token or not page.entries or to_bytes(page.entries[0].key) > to_bytes(after):
                return page
        # The server ignores list-type=2, and with it the position.
        marker = token.removeprefix(xml.BY_MARKER) if token else after
        page = await self._list(scope | {"marker": marker}, "NextMarker")
        return page._replace(token=page.token and xml.BY_MARKER + page.token)

    async def read(
        self, entry: Entry, extras: Extras = NO_EXTRAS, headers: Mapping[str, str] | None = None
    ) -> ObjectState:
        # AWS is not asked for checksums: that would take the permission to decrypt, and its
        # checksums need no verifying.
        asked = headers if self._server is servers.AWS else {**WITH_CHECKSUMS, **(headers or {})}
        head = await self._send("HEAD", entry.key, at_version(entry.version_id), asked)
        self._server = servers.identify(head.headers, self._server)
        if not head.ok:
            raise await self._head_error(entry, head)
        state = self._state(entry, head)
        state.kept |= kept_of(state.headers)
        if state.version:
            self._settings.note_versions()
        if state.version == "null" and not entry.version_id:
            state.version = None
        if COPY_ATTRIBUTES in extras:
            await self._copy_attributes.read(state, self._server, with_tags=TAGS in extras)
        elif TAGS in extras:
            await self._read_tags(state)
        if CONTENT in extras:
            state.sample = None if is_archived(state) else await read_sample(self._send, state)
            state.extras |= {CONTENT}
        return state

    async def first_bytes(self, state: ObjectState) -> bytes | None:
        return None if is_archived(state) else await self._first_bytes(state, {})

    async def prepare(self, edit: Edit) -> None:
        self._server.check_any(edit)
        self._check_limits(edit)
        check_settable(edit.changes)
        state = edit.state
        if not all(change.field.startswith(RESTORABLE) for change in edit.changes):
            check_copyable(edit)
            self._forces_download |= forces_download(state.headers)
            self._server.check_copy(edit)
            if COPY_ATTRIBUTES not in state.extras:
                await self._copy_attributes.read(state, self._server)
            await self._copy_attributes.check_defaults(state)
            if edit.in_parts:  # Some servers take no ACL at the start of an upload.
                state.fragile += (GRANT_PREFIX,)
        if state.unreadable:
            message = "the store hides an archived object's ACL or tags"
            raise UnsafeChangeError("AclUnreadable", message)

    async def write(self, edit: Edit) -> Receipt:
        if own_calls := [change for change in edit.changes if change.field.startswith(RESTORABLE)]:
            await self.put_back(replace(edit, changes=own_calls))
            return Receipt(complete=len(own_calls) == len(edit.changes))
        reply = await self._copy(edit, edit.state.etag)
        result = xml.parse(reply.body.lstrip(), "CopyObjectResult", "the copy's reply")
        source = reply.headers.get("x-amz-copy-source-version-id")
        return receipt_of(reply, result.findtext("ETag", ""))._replace(
            overtaken=bool(source and edit.state.version and source != edit.state.version)
        )

    async def put_back(self, edit: Edit) -> None:
        state = edit.state
        changed = {change.field for change in edit.changes}
        key = state.entry.key
        wanted = with_changes(state.values, edit.changes)
        version = at_version(state.version)
        # The ACL is restored first, because the present one may be too open.
        if any(name.startswith(GRANT_PREFIX) for name in changed):
            grants = grants_in(wanted)
            body = acl_document(state.owner, grants) if grants else b""
            headers = xml_headers(body) if grants else {"x-amz-acl": "private"}
            reply = await self._send("PUT", key, {"acl": None} | version, headers, body)
            self._check(reply, "PutObjectAcl")
        for part, body in lock_documents(wanted, changed).items():
            reply = await self._send("PUT", key, {part: None} | version, xml_headers(body), body)
            self._check(reply, f"PutObject{part.title().replace('-', '')}")
        if edit.touches_tags():
            await self._write_tags(edit, self._server.deletes_tags)

    async def rehearsal(self, edit: Edit) -> Rehearsal:
        if edit.in_parts:
            return Rehearsal.REQUIRED
        return self._server.rehearsal(edit, await self._settings.versioning() == "Enabled")

    def hint(self, unconfirmed: Sequence[Change]) -> str | None:
        if self._forces_download and any(c.field == CONTENT_DISPOSITION for c in unconfirmed):
            return "this endpoint forces `attachment`; use addressing: customDomain"
        return "some stores do not keep such a field, or take it only with an upload"

    async def create_scratch(self, key: str, content: bytes, like: ObjectState) -> None:
        fields = like.fields | ({STORAGE_CLASS: STANDARD_CLASS} if is_archived(like) else {})
        headers = self._headers_for(like, fields)
        headers = {name: text for name, text in headers.items() if not name.startswith(LOCK_PREFIX)}
        upload = TwinUpload(self._send, self._sender, key, content, like)
        twin = ObjectState(Entry(key), "", len(content), None, {}, {})
        try:
            await upload.run(headers, self._private_to(like))
        except StoreError as error:
            if error.reason != GRANT_REFUSED:
                raise await self._refusal(error, like) from None
            # A twin can do without the grant, and its owner then shows the caller's id.
            del headers[FULL_CONTROL]
            await upload.run(headers, None)
            self._sender.caller = (
                private_owner(await self.read(twin.entry, _WITH_COPY_ATTRIBUTES)) or ""
            )
        if tags := [Change(TAGS + k, None, v) for k, v in members(like.fields, TAGS).items()]:
            try:
                await self._write_tags(Edit(twin, tags, bool))
            except StoreError as error:
                if error.reason != "AccessDenied":  # A twin without tags is better than none.
                    raise
        if like.is_shared:  # Some servers take an ACL only by its own call.
            twin = await self.read(twin.entry, _WITH_COPY_ATTRIBUTES)
            wanted = grants_in(like.kept)
            if grants_in(twin.kept) != wanted:
                grants = [Change(name, None, value) for name, value in wanted.items()]
                with contextlib.suppress(StoreError):
                    await self.put_back(Edit(twin, grants, bool))

    async def describe(self) -> Description:
        reply = await self._send("GET", "", {"max-keys": "1"})
        self._server = servers.identify(reply.headers, self._server)
        description = await self._describe(self._server.name, reply, self._server.limits)
        return description._replace(usual_headers=[("x-amz-checksum-crc32", "")])

    async def experiment(self, scratch: ObjectState) -> Sequence[Observation]:
        obeys: bool | None = False
        try:
            await self._copy_attributes.read(scratch, self._server)
            await self._copy(Edit(scratch, (), bool), NO_SUCH_ETAG)
        except StoreError as error:
            obeys = True if error.reason == "PreconditionFailed" else None
        risk = "an upload that lands just before a copy loses its metadata; it is then reported"
        return [Observation("a copy obeys its condition", obeys, None if obeys else risk)]

    async def _list(self, query: Mapping[str, str | None], token_element: str) -> Page:
        reply = await self._fetch_listing(query)
        self._server = servers.identify(reply.headers, self._server)
        return xml.parse_listing(reply.body, token_element)

    async def _head_error(self, entry: Entry, head: Reply) -> StoreError:
        if head.status == 400:  # Only a GET's error has a body.
            reply = await self._send("GET", entry.key, at_version(entry.version_id), FIRST_BYTE)
            if reply.status == 400 and "encrypt" in words_in(reply).lower():
                why = "it is encrypted with a customer's key (SSE-C), and cannot be read without"
                return UnsafeChangeError("CustomerKey", why)
            if reply.status == 400:
                head = reply
        return await super()._head_error(entry, head)

    async def _subresource(self, state: ObjectState, name: str, query: Query) -> Reply | None:
        return await self._subresources.fetch(state, name, query)

    async def _copy(self, edit: Edit, etag: str) -> Reply:
        """Copies the object onto itself with the edit applied, if its ETag is still `etag`."""
        state = edit.state
        condition = f'"{etag}"'
        headers = {
            "x-amz-metadata-directive": "REPLACE",
            # The source is not pinned to its version: that would put old content over a new upload.
            "x-amz-copy-source": encode_path(f"/{self._bucket.name}/{state.entry.key}"),
            "x-amz-copy-source-if-match": condition,  # This is checked when the copy begins.
            "if-match": condition,  # This is checked when the copy ends.
            **dict.fromkeys(self._server.conditions, condition),
        }
        return await self._send_edit(edit, "PUT", {}, headers, seconds_to_copy(state.size))

    async def _create_upload(self, edit: Edit) -> Reply:
        headers = announcement(edit.state.headers)
        if tags := members(edit.target, TAGS):
            headers["x-amz-tagging"] = urlencode(tags, quote_via=quote)
        return await self._send_edit(edit, "POST", {"uploads": None}, headers, 0)

    async def _send_edit(
        self, edit: Edit, method: str, query: Query, headers: Mapping[str, str], seconds: int
    ) -> Reply:
        """Sends a copy, or begins an upload, with all the metadata that the object is to have."""
        state = edit.state
        defaults = edit.lessons.defaults
        fields = {name: text for name, text in edit.target.items() if defaults.get(name) != text}
        reply, sent = await self._sender.send(
            method,
            state.entry.key,
            {**self._headers_for(state, fields), **headers},
            self._private_to(state),
            query,
            extra_seconds=seconds,
        )
        if reply.ok and not error_code(reply, self.vendor):
            return reply
        needed = needed_by_copy(sent, bool(members(state.fields, TAGS)), reply.body)
        error = error_for(reply, self.vendor, needed)
        if state.is_large and not edit.in_parts and error.reason in _SIZE_REFUSED:
            message = f"{error.message}: the store does not copy it in one request"
            raise error.recast(UnsafeChangeError, message, TOO_LARGE)
        if reply.status == 501:
            message = f"the store cannot copy it: {error.message}"
            raise error.recast(UnsafeChangeError, message, UNSUPPORTED)
        if reply.status == 412:  # If a concurrent upload caused the 412, the next read shows that.
            message = (
                f"{error.message}: the store refuses the very ETag that it shows for this object, "
                "and a copy without that condition could undo an upload; upload it again"
            )
            raise error.recast(UnsafeChangeError, message)
        raise await self._refusal(error, state)

    async def _refusal(self, error: StoreError, state: ObjectState) -> StoreError:
        """Returns the error to raise for a refused write, with its likely cause if one is known."""
        if isinstance(error, NotFoundError) and state.is_shared:
            # Ceph answers 404 to an unknown grantee. If the object itself is gone, the next read
            # shows that.
            message = "its ACL names a user who no longer exists; take that grant out"
            return error.recast(UnsafeChangeError, f"{error.message}: {message}", GRANT_REFUSED)
        return await self._diagnose_signature(error)

    def _headers_for(self, state: ObjectState, fields: Fields) -> dict[str, str]:
        """Returns the headers that set `fields`, and keep the object's other attributes."""
        sendable = {name: self._server.to_send(name, value) for name, value in fields.items()}
        is_unchosen = self._server.shows_chosen_class and "x-amz-storage-class" not in state.headers
        if is_unchosen and sendable.get(STORAGE_CLASS) == STANDARD_CLASS:
            del sendable[STORAGE_CLASS]
        echoed = echoed_headers(state.headers)
        return {
            **{name: text for name, text in echoed.items() if not self._header_map.covers(name)},
            **carried_headers(state.headers),
            **grants_in(state.kept),
            **self._header_map.to_headers(sendable),
        }

    def _private_to(self, state: ObjectState) -> str | None:
        """Returns the owner of a private object, if sending its grant takes a permission."""
        return private_owner(state) if self._server.guards_grants else None

    def _in_path_style(self, bucket: Bucket) -> Address:
        return address_of(bucket.model_copy(update={"addressing": "path"}), self._endpoint)

    async def _list_buckets(self) -> Reply:
        return await self._session.send(
            "GET",
            self._in_path_style(self._bucket).origin,
            "/?max-buckets=1",
            {},
            auth=self._auth,
            max_bytes=MAX_LISTING_BYTES,
        )
