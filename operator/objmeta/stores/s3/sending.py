"""Sends a copy or an upload with every safeguard, but for those that the store refuses."""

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
_NO_ACLS = ("AccessControlListNotSupported", "NotImplemented")
_NO_GRANTS_FROM_US = ("AccessDenied", "InvalidArgument")
_ABOUT_GRANTS = re.compile(r"\b(acl|grant\w*|id|owner|canonical\w*)\b", re.IGNORECASE)
_NO_CLASSES = ("NotImplemented", "InvalidStorageClass", "InvalidArgument", "InvalidRequest")


class Sender:
    def __init__(
        self, bucket: str, send: Send, list_buckets: Callable[[], Awaitable[Reply]]
    ) -> None:
        self._bucket = bucket
        self._send = send
        self._list_buckets = list_buckets
        self._refused: dict[str, str] = {}  # by header, the code that it was refused with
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
        """The last reply, and the headers it was to. `private_to` is the ACL's only grantee.

        Even a private ACL is spelled out: should another account own the object, it must keep
        its rights when we become the owner. So is the class STANDARD, as a bucket may have
        another default.
        """
        dispensable: dict[str, tuple[str, ...]] = {}
        if headers.get(_CLASS) == STANDARD_CLASS:
            dispensable[_CLASS] = _NO_CLASSES
        dispensable["if-match"] = ("NotImplemented",)
        if private_to is not None:
            dispensable[FULL_CONTROL] = _NO_ACLS
            if private_to == self.caller:
                dispensable[FULL_CONTROL] += _NO_GRANTS_FROM_US
        omitted = {n: c for n, c in self._refused.items() if c in dispensable.get(n, ())}
        sent = {name: value for name, value in headers.items() if name not in omitted}
        while True:
            reply = await self._send(method, key, query, sent, body, extra_seconds=extra_seconds)
            code = error_code(reply, "x-amz-") or ""
            suspects = [
                name for name, codes in dispensable.items() if name in sent and code in codes
            ]
            if not suspects and self._may_be_for_the_grant(reply, code, sent, private_to):
                suspects = (
                    [FULL_CONTROL] if await self._is_own_grant(key, private_to, reply) else []
                )
            if suspects:
                omitted[suspects[-1]] = code
                del sent[suspects[-1]]
            elif code == "MissingUploadObjectWithObjectLockHeaders" and "content-md5" not in sent:
                sent["content-md5"] = md5_base64(body)  # as if it were a locked upload
            else:
                self._refused |= omitted if reply.ok else {}
                return reply, sent

    def _may_be_for_the_grant(
        self, reply: Reply, code: str, sent: Mapping[str, str], private_to: str | None
    ) -> bool:
        return (
            private_to is not None
            and FULL_CONTROL in sent
            and code in _NO_GRANTS_FROM_US
            and not names_other_than_acl(reply.body)
        )

    async def _is_own_grant(self, key: str, owner: str | None, refusal: Reply) -> bool:
        """False if the grant is not what is refused. Raises if it is, and is not ours to drop."""
        self.caller = self.caller or await self._listed_caller.get(self._ask_caller)
        if owner == self.caller:
            return True
        if refusal.status != 403 and not _ABOUT_GRANTS.search(words_in(refusal)):
            return False  # InvalidArgument has many causes.
        # A copy of nothing cannot succeed, but fails otherwise for those who may write.
        nothing = scratch_key(key)
        source = {"x-amz-copy-source": encode_path(f"/{self._bucket}/{scratch_key(key)}")}
        if (await self._send("PUT", nothing, {}, source)).status == 403:
            return False
        if self.caller:
            why = "another account owns the object, and would be shut out without it"
        else:
            why = "or s3:ListAllMyBuckets, to tell that the object is their own and needs none"
        error = error_for(refusal, "x-amz-", f"s3:PutObjectAcl to resend the owner's grant; {why}")
        cause = "" if refusal.status == 403 else ": the store does not take the owner's grant"
        raise error.recast(UnsafeChangeError, error.message + cause, GRANT_REFUSED)

    async def _ask_caller(self) -> str:
        try:
            reply = await self._list_buckets()
        except EndpointRefusedError:  # Only the bucket's own host is allowed.
            return ""
        return element(reply, "ID", r"[^<\s]+") if b"<ListAllMyBucketsResult" in reply.body else ""
