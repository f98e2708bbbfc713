"""Defines `Call`, the argument of every operation, and helpers that the operations share."""

import base64
import hashlib
from dataclasses import dataclass
from datetime import datetime

from objmeta.sandbox.obs.auth import Account
from objmeta.sandbox.obs.model import DeleteMarker, EmulatedBucket, StoredObject, Version
from objmeta.sandbox.obs.quirks import Quirks
from objmeta.sandbox.obs.wire import ObsError

VERSION_ID_LENGTH = 32


@dataclass(frozen=True)
class Call:
    """An authenticated request to a bucket that exists, with the emulator's current settings."""

    method: str
    bucket: EmulatedBucket
    key: str  # The key is empty in a call on the bucket itself.
    query: dict[str, str]
    headers: dict[str, str]
    body: bytes
    account: Account
    via_custom_domain: bool
    quirks: Quirks
    page_size: int
    now: datetime

    @property
    def version_id(self) -> str | None:
        version_id = self.query.get("versionId")
        if version_id is None or version_id == "null" or len(version_id) == VERSION_ID_LENGTH:
            return version_id
        raise ObsError(400, "InvalidArgument", f"A version id has {VERSION_ID_LENGTH} characters.")

    def require(self, action: str) -> None:
        """Refuses the request if the account is denied this IAM action."""
        if action in self.account.denied:
            raise ObsError(403, "AccessDenied", f"This account is denied {action}.")

    def find_object(self) -> StoredObject:
        """Returns the object version that the request names, or raises ObsError."""
        version = self.bucket.find_version(self.key, self.version_id)
        if isinstance(version, StoredObject):
            return version
        headers = version_headers(version)
        if self.version_id is None:
            raise ObsError(404, "NoSuchKey", "No object has this key.", headers)
        if version is None:
            raise ObsError(404, "NoSuchVersion", "The object has no such version.")
        raise ObsError(405, "MethodNotAllowed", "This version is a delete marker.", headers)

    def check_digests(self) -> None:
        """Refuses the request if a Content-MD5 or Content-SHA256 does not match its body."""
        if self.headers.get("content-md5") not in (None, base64_md5(self.body)):
            raise ObsError(400, "BadDigest", "Content-MD5 does not match the body.")
        if (sent := self.headers.get("content-sha256")) is not None:
            digest = hashlib.sha256(self.body).digest()
            if sent not in (digest.hex(), base64.b64encode(digest).decode()):
                raise ObsError(400, "BadDigest", "Content-SHA256 does not match the body.")


def base64_md5(data: bytes) -> str:
    return base64.b64encode(hashlib.md5(data, usedforsecurity=False).digest()).decode()


def version_headers(version: Version | None) -> dict[str, str]:
    """Returns the response headers that give a version's id and flag a delete marker."""
    headers = {}
    if version is not None and version.version_id is not None:
        headers["x-obs-version-id"] = version.version_id
    if isinstance(version, DeleteMarker):
        headers["x-obs-delete-marker"] = "true"
    return headers
