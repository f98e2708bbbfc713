"""This module reads an object's copy attributes: all that a copy could drop.

It also checks what a copy would gain from the bucket's defaults.
"""

from collections.abc import Awaitable, Callable
from functools import lru_cache

from objmeta.policy.fields import TAGS
from objmeta.stores.errors import StoreError, UnsafeChangeError
from objmeta.stores.headers import HeaderMap
from objmeta.stores.protocol import COPY_ATTRIBUTES, ObjectState
from objmeta.stores.rest import xml
from objmeta.stores.rest.failures import error_code, error_for
from objmeta.stores.rest.settings import BucketSettings, Send
from objmeta.stores.rest.store import as_unsafe
from objmeta.stores.s3.acl import GRANT_PREFIX, parse_acl
from objmeta.stores.s3.checksums import (
    CHECKSUM_PREFIX,
    WITH_CHECKSUMS,
    part_count,
    stored_checksums,
)
from objmeta.stores.s3.copying import (
    ENCRYPTION,
    EVENT_HOLD,
    RETAIN_UNTIL,
    has_digest_for_etag,
    is_archived,
    is_large,
    is_understood,
    kept_of,
)
from objmeta.stores.s3.locks import LOCK_PREFIX, LockReader
from objmeta.stores.s3.servers import Aws, Server
from objmeta.stores.s3.subresources import Subresources

# Names with these prefixes can be set by calls of their own, without a copy.
RESTORABLE = (TAGS, LOCK_PREFIX, GRANT_PREFIX)
_TAG_COUNT = "x-amz-tagging-count"
_acl_in = xml.remembering(parse_acl)


class CopyAttributes:
    """Reads the locks, the ACL and the tags of an object that is about to be copied."""

    def __init__(
        self,
        send: Send,
        settings: BucketSettings,
        subresources: Subresources,
        header_map: HeaderMap,
        read_tags: Callable[[ObjectState], Awaitable[None]],
    ) -> None:
        self._send = send
        self._settings = settings
        self._subresources = subresources
        self._header_map = header_map
        self._read_tags = read_tags
        self._locks = LockReader(settings)
        self._unknown_among = lru_cache(maxsize=64)(self._find_unknown)

    async def read(self, state: ObjectState, server: Server, *, with_tags: bool = False) -> None:
        """Adds the copy attributes to the state. Raises UnsafeChangeError if one is hidden."""
        state.headers |= await self._locks.read(state) | state.headers
        state.kept |= kept_of(state.headers)
        try:
            if server.has_acls:
                await self._read_acl(state)
        except StoreError as error:
            raise as_unsafe(error, "AclUnreadable", "a copy would reset its ACL") from None
        is_untagged = server.counts_tags and state.headers.get(_TAG_COUNT, "0") == "0"
        try:
            if TAGS not in state.extras and (with_tags or not is_untagged):
                await self._read_tags(state)
        except StoreError as error:
            if not (is_archived(state) and error.reason == "InvalidObjectState"):
                raise as_unsafe(error, "TagsUnreadable", "a copy could drop its tags") from None
            state.unreadable += (TAGS, _TAG_COUNT)
        if isinstance(server, Aws) and is_large(state):
            await self._read_what_parts_lose(state)
        self._characterise(state, server)
        # This comes last, so that a retry does not take a failed read for an empty result.
        state.extras |= {COPY_ATTRIBUTES}

    async def check_defaults(self, state: ObjectState) -> None:
        """Raises UnsafeChangeError if a copy would gain the bucket's retention or KMS key.

        A copy is a new object: what it does not bring along, it gets from the bucket.
        """
        await self._locks.check_default(state)
        if ENCRYPTION not in state.kept and "kms" in (await self._settings.encryption() or ""):
            raise UnsafeChangeError(
                "BucketDefault",
                "a copy would be encrypted with the bucket's KMS key, and shut out readers who "
                "lack it",
            )

    async def _read_what_parts_lose(self, state: ObjectState) -> None:
        """Reads a large object's checksum, and refuses the object if it has annotations.

        AWS carries both over in a plain copy, so a small object is not asked for them.
        """
        key = state.entry.key
        head = await self._send("HEAD", key, {}, WITH_CHECKSUMS)
        notes = await self._send("GET", key, {"annotation": None, "max-annotation-results": "1"})
        for reply, right in ((head, "kms:Decrypt"), (notes, "s3:ListObjectAnnotations")):
            if not reply.ok:
                risk = "a copy in parts could drop its checksum or annotations"
                raise as_unsafe(error_for(reply, "x-amz-", right), "HiddenMetadata", risk)
        if b"<AnnotationName>" in notes.body:
            message = "over 5 GiB it is copied in parts, and that would drop its annotations"
            raise UnsafeChangeError("HiddenMetadata", message)
        state.headers |= {n: v for n, v in head.headers.items() if n.startswith(CHECKSUM_PREFIX)}

    async def _read_acl(self, state: ObjectState) -> None:
        if not (reply := await self._subresources.fetch(state, "acl", {})):
            return
        if is_archived(state) and error_code(reply, "x-amz-") == "InvalidObjectState":
            state.unreadable += (GRANT_PREFIX,)
        elif reply.ok:
            acl = _acl_in(reply.body)
            state.kept |= acl.headers
            state.owner = acl.owner
            state.grants = tuple(acl.headers)
            state.is_shared = not acl.is_private
        else:
            raise error_for(reply, "x-amz-", "s3:GetObjectAcl")

    def _characterise(self, state: ObjectState, server: Server) -> None:
        """Fills in the parts of the state that follow from its headers and the kind of server."""
        checksums = stored_checksums(state.headers)
        state.checksums = {name: value for name, value in checksums.items() if value}
        state.unknown_headers = self._unknown_among(*state.headers)
        # The values of these headers may change, but a copy must not make them vanish.
        lasting = checksums.keys() | state.unknown_headers.difference(server.passing_headers)
        state.kept |= dict.fromkeys(lasting, "")
        state.etag_is_digest = has_digest_for_etag(state)
        state.parts = part_count(state.etag)
        state.is_large = is_large(state)
        state.advancing = (RETAIN_UNTIL,) if state.headers.get(EVENT_HOLD) == "ON" else ()
        state.traits = frozenset(
            [
                state.headers.get(ENCRYPTION, ""),
                "composite checksum" if checksums and not state.checksums else "",
            ]
        )
        state.restorable = RESTORABLE
        state.fragile = server.drops

    def _find_unknown(self, *headers: str) -> frozenset[str]:
        covers = self._header_map.covers
        return frozenset(name for name in headers if not (covers(name) or is_understood(name)))
