"""Models the emulator's buckets and the object versions that they hold."""

import hashlib
import secrets
import threading
from bisect import bisect_left, insort
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

STANDARD_HEADERS = (
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
)
REDIRECT_HEADER = "x-obs-website-redirect-location"
METADATA_PREFIX = "x-obs-meta-"


@dataclass
class StoredObject:
    """One version of an object. Nothing is validated, so a test can stage any state."""

    body: bytes
    etag: str  # The ETag is stored without the quotes that it has on the wire.
    last_modified: datetime
    version_id: str | None = None
    headers: dict[str, str] = field(default_factory=dict)
    metadata: dict[str, str] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    storage_class: str = "STANDARD"
    restored: bool = False
    expiry: datetime | None = None
    sse_c_key: bytes | None = None
    # A read returns these headers as they are, overriding any that the emulator would generate.
    extra_headers: dict[str, str] = field(default_factory=dict)

    @property
    def quoted_etag(self) -> str:
        return f'"{self.etag}"'

    @property
    def archived(self) -> bool:
        return self.storage_class in ("COLD", "DEEP_ARCHIVE")

    @property
    def appendable(self) -> bool:
        return "x-obs-next-append-position" in self.extra_headers

    @property
    def kms_encrypted(self) -> bool:
        return self.extra_headers.get("x-obs-server-side-encryption") == "kms"


@dataclass(frozen=True)
class DeleteMarker:
    """The version that a deletion adds in a versioned bucket, which hides the older ones."""

    version_id: str | None = None


Version = StoredObject | DeleteMarker


@dataclass(eq=False)
class EmulatedBucket:
    """A bucket, safe to use from any thread."""

    name: str
    clock: Callable[[], datetime] = field(repr=False)
    versioned: bool = False
    requester_pays: bool = False
    tagging: bool = True
    custom_domain: str | None = None
    cors_origins: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.lock = threading.RLock()
        # The keys a listing shows, sorted. Read it only while holding the lock.
        self.index: list[str] = []
        self._histories: dict[str, list[Version]] = {}  # Each key's versions, the oldest first.

    def put(
        self,
        key: str,
        body: bytes = b"",
        headers: Mapping[str, str] | None = None,
        metadata: Mapping[str, str] | None = None,
        tags: Mapping[str, str] | None = None,
        storage_class: str = "STANDARD",
        **more: Any,
    ) -> StoredObject:
        """Store an object; `more` sets any other field of `StoredObject`."""
        generated: dict[str, Any] = {
            "etag": hashlib.md5(body, usedforsecurity=False).hexdigest(),
            "last_modified": self.clock(),
            "version_id": self.next_version_id(),
        }
        stored = StoredObject(
            body=body,
            headers=_lower_names(headers or {}),
            metadata=_lower_names(metadata or {}),
            tags=dict(tags or {}),
            storage_class=storage_class,
            **(generated | more),
        )
        self.add_version(key, stored)
        return stored

    def get(self, key: str, version_id: str | None = None) -> StoredObject | None:
        version = self.find_version(key, version_id)
        return version if isinstance(version, StoredObject) else None

    def delete(self, key: str, version_id: str | None = None) -> Version | None:
        """Delete a key or one version of it; return the marker added or the version removed."""
        if self.versioned and version_id is None:
            marker = DeleteMarker(self.next_version_id())
            self.add_version(key, marker)
            return marker
        with self.lock:
            removed = self.find_version(key, version_id)
            self._set_history(key, [v for v in self._histories.get(key, ()) if v is not removed])
            return removed

    def keys(self) -> list[str]:
        with self.lock:
            return list(self.index)

    def find_version(self, key: str, version_id: str | None = None) -> Version | None:
        """Returns the named version, or the newest if none is named. It may be a delete marker.

        The id "null" names the version that was written without versioning.
        """
        with self.lock:
            for version in reversed(self._histories.get(key, ())):
                if version_id in (None, version.version_id or "null"):
                    return version
            return None

    def add_version(self, key: str, version: Version) -> None:
        with self.lock:
            # Unversioned writes share the id None, so each displaces the one before.
            kept = [v for v in self._histories.get(key, ()) if v.version_id != version.version_id]
            self._set_history(key, [*kept, version])

    def next_version_id(self) -> str | None:
        return secrets.token_hex(16).upper() if self.versioned else None

    def _set_history(self, key: str, history: list[Version]) -> None:
        """Replaces a key's versions and keeps `index` in step. The caller must hold the lock."""
        was_listed = self.get(key) is not None
        if history:
            self._histories[key] = history
        else:
            self._histories.pop(key, None)
        is_listed = self.get(key) is not None
        if is_listed and not was_listed:
            insort(self.index, key)
        elif was_listed and not is_listed:
            del self.index[bisect_left(self.index, key)]


def _lower_names(pairs: Mapping[str, str]) -> dict[str, str]:
    return {name.lower(): value for name, value in pairs.items()}


# Released names, which programs may still use.
from objmeta.sandbox.obs.model import EmulatedBucket as Bucket  # noqa: E402, F401
