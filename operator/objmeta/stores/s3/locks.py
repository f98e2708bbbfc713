"""This module reads and sets an object's retention and legal hold, through their own calls."""

import time
from collections.abc import Mapping, Sequence
from xml.sax.saxutils import escape

from objmeta.policy import units
from objmeta.policy.fields import Change
from objmeta.stores.errors import UnsafeChangeError
from objmeta.stores.protocol import ObjectState
from objmeta.stores.rest.failures import error_code, error_for
from objmeta.stores.rest.settings import BucketSettings, element
from objmeta.stores.rest.store import as_unsafe
from objmeta.stores.s3.copying import EVENT_HOLD, LEGAL_HOLD, LOCK_MODE, RETAIN_UNTIL

LOCK_PREFIX = "x-amz-object-lock-"

# This maps each element of the retention document to the header that says the same.
_RETENTION = {
    "Mode": LOCK_MODE,
    "RetainUntilDate": RETAIN_UNTIL,
    "EventHold": EVENT_HOLD,
    "Days": f"{EVENT_HOLD}-duration-days",
    "Years": f"{EVENT_HOLD}-duration-years",
}
# For each subresource, this gives its document's root element, and its elements' headers.
_SUBRESOURCES = {
    "retention": ("Retention", _RETENTION),
    "legal-hold": ("LegalHold", {"Status": LEGAL_HOLD}),
}
_READ_SETTINGS = "s3:GetBucketObjectLockConfiguration"
_NOT_ON_THIS_OBJECT = ("NoSuchObjectLockConfiguration", "ObjectLockConfigurationNotFoundError")


class LockReader:
    """Reads an object's locks from its subresources.

    A HEAD hides a lock from those who may not read it, so a HEAD without one proves nothing.
    """

    def __init__(self, settings: BucketSettings) -> None:
        self._settings = settings
        # This says whether the bucket has locks, as replies about objects have shown. It is used if
        # the bucket's configuration cannot be read.
        self._is_enabled: bool | None = None

    async def read(self, state: ObjectState) -> dict[str, str]:
        """Returns the object's locks, as the headers that a HEAD would show."""
        if not await self._may_be_locked():
            return {}
        headers: dict[str, str] = {}
        is_enabled = False
        for part, (_, names) in _SUBRESOURCES.items():
            reply = await self._settings.ask(state.entry.key, part)
            if reply.status == 403:
                needed = "s3:GetObjectRetention and s3:GetObjectLegalHold, or, if the bucket has "
                error = error_for(reply, "x-amz-", f"{needed}no locks, {_READ_SETTINGS}")
                raise as_unsafe(error, "LockUnreadable", "a copy would drop any object lock")
            headers |= {h: text for name, h in names.items() if (text := element(reply, name))}
            is_enabled |= bool(headers) or error_code(reply, "x-amz-") in _NOT_ON_THIS_OBJECT
            if error_code(reply, "x-amz-") == "InvalidRequest" and not is_enabled:
                self._is_enabled = False
        self._is_enabled = is_enabled or self._is_enabled
        return headers

    async def check_default(self, state: ObjectState) -> None:
        """Raises UnsafeChangeError if a copy would, or might, gain a default retention.

        A copy that brings no retention along gets the bucket's, which nothing can shorten.
        """
        if LOCK_MODE in state.kept and not LOCK_MODE.startswith(state.fragile):
            return
        locks = await self._settings.locks()
        if locks.default:
            message = f"a copy would be locked by the bucket's default retention, {locks.default}"
            raise UnsafeChangeError("BucketDefault", message)
        if locks.enabled is None and self._is_enabled:
            message = f"a copy would gain any default retention; seeing it needs {_READ_SETTINGS}"
            raise UnsafeChangeError("LockUnreadable", message)

    async def _may_be_locked(self) -> bool:
        enabled = (await self._settings.locks()).enabled
        if enabled is not None:
            return enabled
        return self._is_enabled is not False and bool(await self._settings.versioning())


def check_settable(changes: Sequence[Change]) -> None:
    """Raises UnsafeChangeError if a change sets a retention that has already run out."""
    for field, _, wanted in changes:
        until = units.instant(wanted) if field == RETAIN_UNTIL and wanted else None
        if until and until.timestamp() <= time.time():
            message = "the retention has run out meanwhile, and cannot be set again"
            raise UnsafeChangeError("ExpiryInPast", message, [RETAIN_UNTIL, LOCK_MODE])


def lock_documents(wanted: Mapping[str, str], changed: set[str]) -> dict[str, bytes]:
    """Returns, by subresource, the documents that set the changed lock headers.

    None of them lifts a lock: a document is left out if `wanted` lacks its required elements.
    """
    documents = {}
    for part, (root, names) in _SUBRESOURCES.items():
        if changed & {*names.values()} and wanted.keys() >= {*list(names.values())[:2]}:
            elements = (_element(name, wanted[h]) for name, h in names.items() if h in wanted)
            documents[part] = f"<{root}>{''.join(elements)}</{root}>".encode()
    return documents


def _element(name: str, text: str) -> str:
    plain = f"<{name}>{escape(text)}</{name}>"
    return f"<EventHoldDuration>{plain}</EventHoldDuration>" if name in ("Days", "Years") else plain
