"""An object's retention and legal hold, through the calls that are only about them."""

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

# By subresource: the document's name, and the header that says the same as each element.
_RETENTION = {
    "Mode": LOCK_MODE,
    "RetainUntilDate": RETAIN_UNTIL,
    "EventHold": EVENT_HOLD,
    "Days": f"{EVENT_HOLD}-duration-days",
    "Years": f"{EVENT_HOLD}-duration-years",
}
_PARTS = {
    "retention": ("Retention", _RETENTION),
    "legal-hold": ("LegalHold", {"Status": LEGAL_HOLD}),
}
_READ_SETTINGS = "s3:GetBucketObjectLockConfiguration"
_NOT_ON_THIS_OBJECT = ("NoSuchObjectLockConfiguration", "ObjectLockConfigurationNotFoundError")


class LockReader:
    """HEAD hides a lock from those who may not read it, so its silence proves nothing."""

    def __init__(self, settings: BucketSettings) -> None:
        self._settings = settings
        self._is_enabled: bool | None = None  # by what objects said, where the bucket does not

    async def read(self, state: ObjectState) -> dict[str, str]:
        """As the headers that a HEAD would show."""
        if not await self._may_be_locked():
            return {}
        headers: dict[str, str] = {}
        is_enabled = False
        for part, (_, names) in _PARTS.items():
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
        """A copy that brings no retention along gets the bucket's, which nothing can shorten."""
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
    for field, _, wanted in changes:
        until = units.instant(wanted) if field == RETAIN_UNTIL and wanted else None
        if until and until.timestamp() <= time.time():
            message = "the retention has run out meanwhile, and cannot be set again"
            raise UnsafeChangeError("ExpiryInPast", message, [RETAIN_UNTIL, LOCK_MODE])


def lock_documents(wanted: Mapping[str, str], changed: set[str]) -> dict[str, bytes]:
    """By subresource, those that set what has changed. None of them lifts a lock."""
    documents = {}
    for part, (root, names) in _PARTS.items():
        if changed & {*names.values()} and wanted.keys() >= {*list(names.values())[:2]}:
            elements = (_element(name, wanted[h]) for name, h in names.items() if h in wanted)
            documents[part] = f"<{root}>{''.join(elements)}</{root}>".encode()
    return documents


def _element(name: str, text: str) -> str:
    plain = f"<{name}>{escape(text)}</{name}>"
    return f"<EventHoldDuration>{plain}</EventHoldDuration>" if name in ("Days", "Years") else plain
