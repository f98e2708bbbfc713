"""This module sends a copy or an upload with every safeguard that the store accepts."""

import re
from collections.abc import Awaitable, Callable, Mapping

from objmeta.policy.fields import STANDARD_CLASS
from objmeta.policy.scratch import scratch_key
from objmeta.stores.errors import UnsafeChangeError
from objmeta.stores.http.endpoints import EndpointRefusedError
from objmeta.stores.http.session import Reply, encode_path
from objmeta.stores.once import Once
from objmeta.stores.rest.failures import error_code, error_for, words_in
from objmeta.stores.rest.settings import Send, element
from objmeta.stores.rest.store import md5_base64
from objmeta.stores.s3.acl import FULL_CONTROL
from objmeta.stores.s3.rights import names_other_than_acl

GRANT_REFUSED = "GrantRefused"

_CLASS = "x-amz-storage-class"
# The three tuples below hold the error codes with which stores refuse an optional header.
_NO_ACLS = ("AccessControlListNotSupported", "NotImplemented")
_GRANT_DENIED = ("AccessDenied", "InvalidArgument")
_ABOUT_GRANTS = re.compile(r"\b(acl|grant\w*|id|owner|canonical\w*)\b", re.IGNORECASE)
_NO_CLASSES = ("NotImplemented", "InvalidStorageClass", "InvalidArgument", "InvalidRequest")


class Sender:
    """Sends writes, retries without optional headers that are refused, and remembers those."""

    def __init__(
        self, bucket: str, send: Send, list_buckets: Callable[[], Awaitable[Reply]]
    ) -> None:
        self._bucket = bucket
        self._send = send
        self._list_buckets = list_buckets
        # This maps each header that the store has refused to the error code that it gave.
        self._refused: dict[str, str] = {}
        self._listed_caller: Once[str] = Once()
        self.caller = ""  # the id that owns what these credentials write, once it is known

    async def send(
        self,
        method: str,
        key: str,
        headers: Mapping[str, str],
        private_to: str | None,
        query: Mapping[str, str | None] | None = None,
        body: bytes = b"",
        extra_seconds: int = 0,
    ) -> tuple[Reply, dict[str, str]]:
        """Returns the last reply, and the headers of the request that it answered.

        `private_to` is the ACL's only grantee, if the ACL is private. Even a private ACL is spelled
        out: should another account own the object, it must keep its rights when we become the
        owner. The class STANDARD is spelled out too, as a bucket may have another default.
        """
        # This maps each header that may be left out to the error codes that justify it.
        dispensable: dict[str, tuple[str, ...]] = {}
        if headers.get(_CLASS) == STANDARD_CLASS:
            dispensable[_CLASS] = _NO_CLASSES
        dispensable["if-match"] = ("NotImplemented",)
        if private_to is not None:
            dispensable[FULL_CONTROL] = _NO_ACLS
            if private_to == self.caller:
                dispensable[FULL_CONTROL] += _GRANT_DENIED
        omitted = {n: c for n, c in self._refused.items() if c in dispensable.get(n, ())}
        sent = {name: value for name, value in headers.items() if name not in omitted}
        while True:
            reply = await self._send(method, key, query, sent, body, extra_seconds=extra_seconds)
            code = error_code(reply, "x-amz-") or ""
            suspects = [
                name for name, codes in dispensable.items() if name in sent and code in codes
            ]
            if not suspects and self._may_be_for_the_grant(reply, code, sent, private_to):
                is_own_grant = await self._is_own_grant(key, private_to, reply)
                suspects = [FULL_CONTROL] if is_own_grant else []
            if suspects:
                omitted[suspects[-1]] = code
                del sent[suspects[-1]]
            elif code == "MissingUploadObjectWithObjectLockHeaders" and "content-md5" not in sent:
                # The store wants a digest, as it does for an upload with a lock.
                sent["content-md5"] = md5_base64(body)
            else:
                if reply.ok:
                    self._refused |= omitted
                return reply, sent

    def _may_be_for_the_grant(
        self, reply: Reply, code: str, sent: Mapping[str, str], private_to: str | None
    ) -> bool:
        """Whether the owner's grant may be the reason why the request was refused."""
        return (
            private_to is not None
            and FULL_CONTROL in sent
            and code in _GRANT_DENIED
            and not names_other_than_acl(reply.body)
        )

    async def _is_own_grant(self, key: str, owner: str | None, refusal: Reply) -> bool:
        """Whether the grant is to the caller itself, and so can be left out.

        For anyone else's grant, it returns False if the refusal has another cause, and raises
        UnsafeChangeError if the grant is the cause.
        """
        self.caller = self.caller or await self._listed_caller.get(self._ask_caller)
        if owner == self.caller:
            return True
        if refusal.status != 403 and not _ABOUT_GRANTS.search(words_in(refusal)):
            return False  # InvalidArgument has many causes.
        # This tests the permission to write. A copy of a missing object cannot succeed, but it
        # fails with 403 only for a caller who may not write.
        probe_key = scratch_key(key)
        source = {"x-amz-copy-source": encode_path(f"/{self._bucket}/{scratch_key(key)}")}
        if (await self._send("PUT", probe_key, {}, source)).status == 403:
            return False
        if self.caller:
            why = "another account owns the object, and would be shut out without it"
        else:
            why = "or s3:ListAllMyBuckets, to tell that the object is their own and needs none"
        error = error_for(refusal, "x-amz-", f"s3:PutObjectAcl to resend the owner's grant; {why}")
        cause = "" if refusal.status == 403 else ": the store does not take the owner's grant"
        raise error.recast(UnsafeChangeError, error.message + cause, GRANT_REFUSED)

    async def _ask_caller(self) -> str:
        """Returns the caller's id from the listing of its buckets, or "" if that is refused."""
        try:
            reply = await self._list_buckets()
        except EndpointRefusedError:  # Only the bucket's own host is allowed.
            return ""
        return element(reply, "ID", r"[^<\s]+") if b"<ListAllMyBucketsResult" in reply.body else ""
