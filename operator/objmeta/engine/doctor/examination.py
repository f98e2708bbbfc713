"""Checks a policy's store, first by reading and then, if allowed, on scratch objects."""

import time
from collections.abc import AsyncIterator
from contextlib import aclosing

from objmeta.engine import listing
from objmeta.engine.connection import Connection
from objmeta.engine.doctor.checks import DoctorCheck, Grade, of_error
from objmeta.engine.doctor.probes import Probes
from objmeta.engine.doctor.settings import bucket_checks, connection_checks
from objmeta.policy.fields import Change
from objmeta.policy.models import Spec
from objmeta.policy.rulebook import Rulebook
from objmeta.stores.capabilities import as_diagnostics
from objmeta.stores.errors import CredentialsError, NotFoundError, StoreError, UnsafeChangeError
from objmeta.stores.protocol import NO_EXTRAS, WITH_TAGS, Edit, Entry

_MOST_PAGES = 5
_MOST_OBJECTS = 20
# An error with one of these reasons is reported as a failure of the check named here.
_CHECK_OF_REASON = {
    "Unreachable": "name",
    "EndpointRefused": "name",
    "UntrustedCertificate": "tls",
    "RequestTimeTooSkewed": "clock",
    "AccessDenied": "rights",
}


async def examine(spec: Spec, connection: Connection, *, write: bool) -> AsyncIterator[DoctorCheck]:
    """Yields each check as it is made, and stops at a failure that rules out the rest.

    With `write`, edits are also tried on scratch objects.
    """
    try:
        description = await connection.call(lambda store: as_diagnostics(store).describe())
        for check in connection_checks(description, time.time()):
            yield check
        entries = await _find_objects(spec, connection)
        yield DoctorCheck("credentials", Grade.OK, f"accepted, from {connection.source}")
        for check in bucket_checks(description, spec.provider):
            yield check
        if not spec.named_objects:
            yield DoctorCheck("rights", Grade.OK, "may list")
        async for check in _reading_checks(spec, connection, entries):
            yield check
        if write:
            beside = entries[0].key if entries else next(iter(Rulebook(spec).prefixes()), "")
            async for check in Probes(spec, connection, description, beside).run():
                yield check
    except StoreError as error:
        fallback = "credentials" if isinstance(error, CredentialsError) else "bucket"
        if isinstance(error, CredentialsError) and connection.source:
            yield DoctorCheck("credentials", Grade.NOTE, f"from {connection.source}")
        yield of_error(_CHECK_OF_REASON.get(error.reason, fallback), Grade.FAIL, error)


async def _find_objects(spec: Spec, connection: Connection) -> list[Entry]:
    """Returns the first named object, or a sample of the first page that has selected objects."""
    if spec.named_objects:
        name = spec.named_objects[0]
        return [Entry(name.key, version_id=name.version_id)]
    rulebook = Rulebook(spec)
    pages_read = 0
    async with aclosing(listing.pages(connection, rulebook.prefixes() or [spec.prefix])) as pages:
        async for page in pages:
            entries = [each for each in page if rulebook.intent(each.key, each.size)]
            pages_read += 1
            if entries or pages_read == _MOST_PAGES:
                return entries[:: len(entries) // _MOST_OBJECTS + 1]
    return []


async def _reading_checks(
    spec: Spec, connection: Connection, entries: list[Entry]
) -> AsyncIterator[DoctorCheck]:
    """Tries reading on the first entry that exists, as a listing also shows expired objects."""
    missing = None
    for entry in entries:
        try:
            async for check in _checks_on(spec, connection, entry):
                yield check
            return
        except UnsafeChangeError as error:
            message = f"the first object would be skipped as {error.reason}: {error.message}"
            yield DoctorCheck("objects", Grade.LIMIT, message)
            return
        except NotFoundError as error:
            missing = error
        except StoreError as error:
            error.store_says = None  # It may name the object, and this report is for sharing.
            raise
    if missing and spec.named_objects:
        yield DoctorCheck("objects", Grade.FAIL, f"the first object is missing: {missing.message}")
    elif missing and spec.provider.addressed_by:
        message = f"objects are listed, but not found; check bucket.addressing: {missing.message}"
        yield DoctorCheck("objects", Grade.FAIL, message)
    else:
        yield DoctorCheck("rights", Grade.NOTE, "no selected object was found to try reading on")


async def _checks_on(
    spec: Spec, connection: Connection, entry: Entry
) -> AsyncIterator[DoctorCheck]:
    """Checks the rights to read the object and, in Enforce mode, to prepare an edit of it."""
    intent = Rulebook(spec).intent(entry.key, entry.size)
    extras = WITH_TAGS if intent and intent.names_tags else NO_EXTRAS
    state = await connection.call(lambda store: store.read(entry, extras))
    yield DoctorCheck("rights", Grade.OK, "may read an object's metadata")
    if intent and spec.mode == "Enforce":
        any_change = Change("cacheControl", state.fields.get("cacheControl"), "no-cache")
        changes = intent.drift(state.fields, time.time()) or [any_change]
        # The edit is in parts so that no object is refused as too large.
        edit = Edit(state, changes, intent.names, in_parts=True)
        await connection.call(lambda store: store.prepare(edit))
        yield DoctorCheck("rights", Grade.OK, "may read all that an edit has to keep")
