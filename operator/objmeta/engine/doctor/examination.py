"""Checks a policy's store, first by reading and then, if allowed, on scratch objects."""

import time
from collections.abc import AsyncIterator
from contextlib import aclosing

from objmeta.engine import listing
from objmeta.engine.connection import Connection
from objmeta.engine.doctor.checks import Check, Grade, of_error
from objmeta.engine.doctor.probes import Probes
from objmeta.engine.doctor.settings import bucket_checks, connection_checks
from objmeta.policy.fields import Change
from objmeta.policy.models import Spec
from objmeta.policy.rulebook import Rulebook
from objmeta.stores.errors import CredentialsError, NotFoundError, StoreError, UnsafeChangeError
from objmeta.stores.protocol import NO_EXTRAS, WITH_TAGS, Edit, Entry

_MOST_PAGES = 5
_CHECK_OF_REASON = {
    "Unreachable": "name",
    "EndpointRefused": "name",
    "UntrustedCertificate": "tls",
    "RequestTimeTooSkewed": "clock",
    "AccessDenied": "rights",
}


async def examine(spec: Spec, connection: Connection, *, write: bool) -> AsyncIterator[Check]:
    """Ends at a failure after which nothing else can be tried."""
    try:
        description = await connection.call(lambda store: store.describe())
        for check in connection_checks(description, time.time()):
            yield check
        entry = await _find_object(spec, connection)
        yield Check("credentials", Grade.OK, f"accepted, from {connection.source}")
        for check in bucket_checks(description, spec.provider):
            yield check
        if not spec.named_objects:
            yield Check("rights", Grade.OK, "may list")
        async for check in _reading_checks(spec, connection, entry):
            yield check
        if write:
            beside = entry.key if entry else next(iter(Rulebook(spec).prefixes()), "")
            async for check in Probes(spec, connection, description, beside).run():
                yield check
    except StoreError as error:
        fallback = "credentials" if isinstance(error, CredentialsError) else "bucket"
        if isinstance(error, CredentialsError) and connection.source:
            yield Check("credentials", Grade.NOTE, f"from {connection.source}")
        yield of_error(_CHECK_OF_REASON.get(error.reason, fallback), Grade.FAIL, error)


async def _find_object(spec: Spec, connection: Connection) -> Entry | None:
    for name in spec.named_objects:
        return Entry(name.key, version_id=name.version_id)
    rulebook, pages_read = Rulebook(spec), 0
    async with aclosing(listing.pages(connection, rulebook.prefixes() or [spec.prefix])) as pages:
        async for page in pages:
            entry = next((each for each in page if rulebook.intent(each.key, each.size)), None)
            if entry or (pages_read := pages_read + 1) == _MOST_PAGES:
                return entry
    return None


async def _reading_checks(
    spec: Spec, connection: Connection, entry: Entry | None
) -> AsyncIterator[Check]:
    """On the first object that the policy selects."""
    if entry is None:
        yield Check("rights", Grade.NOTE, "no selected object was found to try reading on")
        return
    intent = Rulebook(spec).intent(entry.key, entry.size)
    extras = WITH_TAGS if intent and intent.names_tags else NO_EXTRAS
    try:
        state = await connection.call(lambda store: store.read(entry, extras))
        yield Check("rights", Grade.OK, "may read an object's metadata")
        if intent and spec.mode == "Enforce":
            any_change = Change("cacheControl", state.fields.get("cacheControl"), "no-cache")
            edit = Edit(
                state, intent.drift(state.fields, time.time()) or [any_change], intent.names
            )
            await connection.call(lambda store: store.prepare(edit))
            yield Check("rights", Grade.OK, "may read all that an edit has to keep")
    except UnsafeChangeError as error:
        message = f"the first object would be skipped as {error.reason}: {error.message}"
        yield Check("objects", Grade.LIMIT, message)
    except NotFoundError as error:
        cause = "is missing" if spec.named_objects else "is listed, but check bucket.addressing"
        yield Check("objects", Grade.FAIL, f"the first object {cause}: {error.message}")
