"""Tries each call that objmeta uses on a scratch object that carries every field."""

import time
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple

from objmeta.engine.connection import Connection
from objmeta.engine.doctor.checks import DoctorCheck, Grade, of_error
from objmeta.engine.outcomes import FIELD_LOST
from objmeta.engine.writer import LossError, NotConvergingError, Writer
from objmeta.engine.writer.rehearsal.twins import made_up_content, scratch_object
from objmeta.policy import units
from objmeta.policy.fields import CONTENT_TYPE, DELETE_AT, REDIRECT, STORAGE_CLASS, TAGS, Change
from objmeta.policy.models import Spec, canonical
from objmeta.policy.scratch import scratch_key
from objmeta.stores.capabilities import as_diagnostics, as_files, as_scratch_objects
from objmeta.stores.description import Description
from objmeta.stores.errors import UNSUPPORTED, BucketError, StoreError, UnsafeChangeError
from objmeta.stores.protocol import CONTENT, NO_EXTRAS, WITH_TAGS, Edit, Entry, ObjectState

_CONTENT = made_up_content(64 * 2**10)
_COMMON_FIELDS = {
    "cacheControl": "no-cache",
    "contentDisposition": 'inline; filename="scratch.txt"',
    "contentEncoding": "identity",
    "contentLanguage": "en",
    CONTENT_TYPE: "text/plain",
    "expires": "Fri, 01 Jan 2100 00:00:00 GMT",
    "metadata.one": "1",
    "metadata.two": "2",
}


class _Probe(NamedTuple):
    """One edit to try on a scratch object. In `wanted`, None removes the field."""

    name: str
    wanted: Mapping[str, str | None]
    # A failure of the probe limits a policy only if that names a field with this prefix.
    concerns: str = ""
    # If this is set and the probe works, later scratch objects carry its fields too.
    widens: bool = False


# This is the only probe whose failure can be graded FAIL.
_BASIC = _Probe("change a header", {"cacheControl": "max-age=60"})


class Probes:
    """Runs the doctor's write checks, on scratch objects next to the key `beside`."""

    def __init__(
        self, spec: Spec, connection: Connection, description: Description, beside: str
    ) -> None:
        self._spec = spec
        self._connection = connection
        self._description = description
        self._beside = beside
        self._fields = dict(_COMMON_FIELDS)

    async def run(self) -> AsyncIterator[DoctorCheck]:
        """Yields a check for each probe. Writes nothing unless scratch objects can be deleted."""
        if not await self._connection.call(
            lambda s: as_scratch_objects(s).may_discard(scratch_key(self._beside))
        ):
            cause = "the credentials may not delete, or the bucket would keep or lock the objects"
            yield DoctorCheck("scratch", Grade.LIMIT, f"no write was tried: {cause}")
            return
        yield DoctorCheck("rights", Grade.OK, "may delete scratch objects")
        async with self._scratch() as entry:
            state = await self._read(entry)
            if lost := [
                name for name, text in self._fields.items() if state.fields.get(name) != text
            ]:
                yield DoctorCheck("upload", Grade.NOTE, f"not shown as sent: {', '.join(lost)}")
            else:
                yield DoctorCheck("upload", Grade.OK, "keeps the standard headers and custom keys")
            observations = await self._connection.attempt(
                lambda store: as_diagnostics(store).experiment(state)
            )
        for probe in self._probes():
            yield await self._try(probe)
        for question, answer, risk in observations:
            words = {True: "yes", False: "no", None: "could not be tried"}[answer]
            message = f"{question}: {words}" + (f"; {risk}" if risk else "")
            yield DoctorCheck("behaviour", Grade.LIMIT if risk else Grade.NOTE, message)

    def _probes(self) -> Iterator[_Probe]:
        """Yields the probes lazily, because later ones depend on which earlier ones worked."""
        provider = self._spec.provider
        tomorrow = units.rfc_3339(time.time() + 86400)
        for probe in (
            _Probe("set tags", {f"{TAGS}one": "1", f"{TAGS}two": "2"}, "tags", widens=True),
            _Probe("set a redirect", {REDIRECT: "/elsewhere"}, REDIRECT, widens=True),
            _Probe("set an expiry", {DELETE_AT: tomorrow}, DELETE_AT, widens=True),
        ):
            if probe.concerns not in provider.cannot_store:
                yield probe
        yield _BASIC
        yield _Probe("remove a header", {"contentLanguage": None})
        yield _Probe("change the type", {CONTENT_TYPE: "image/png"})
        yield _Probe("set a custom key", {"metadata.three": "3"}, "metadata")
        yield _Probe("remove a custom key", {"metadata.one": None})
        if f"{TAGS}one" in self._fields:
            yield _Probe("remove the tags", {f"{TAGS}one": None, f"{TAGS}two": None}, "tags")
        if DELETE_AT in self._fields:
            yield _Probe("cancel an expiry", {DELETE_AT: None}, DELETE_AT)
        declared = [rule.set.storage_class for rule in self._spec.rules if rule.set]
        for name in dict.fromkeys(filter(None, declared)) or provider.storage_classes[1:2]:
            yield _Probe(f"move to {name}", {STORAGE_CLASS: name}, STORAGE_CLASS)

    async def _try(self, probe: _Probe) -> DoctorCheck:
        try:
            async with self._scratch() as entry:
                await self._edit(entry, probe)
        except BucketError:
            raise
        except NotConvergingError as error:
            ignored = UnsafeChangeError(UNSUPPORTED, error.message)
            return of_error(probe.name, self._grade(probe, ignored), ignored)
        except StoreError as error:
            return of_error(probe.name, self._grade(probe, error), error)
        if probe.widens:
            self._fields |= {name: value for name, value in probe.wanted.items() if value}
        return DoctorCheck(probe.name, Grade.OK, "done, and all else is kept")

    async def _edit(self, entry: Entry, probe: _Probe) -> None:
        """Makes the probe's edit as a pass would, and checks that the content is unharmed."""
        state = await self._read(entry, with_tags=probe.concerns == "tags")
        changes = [Change(name, state.fields.get(name), to) for name, to in probe.wanted.items()]
        edit = Edit(state, changes, probe.wanted.__contains__)
        writer = Writer(self._connection, self._spec.provider, None)
        await writer.prepare(edit)
        await writer.carry_out(edit)
        # The content is not checked after a change of class, as an archive class cannot be read.
        if (
            STORAGE_CLASS not in probe.wanted
            and await self._connection.call(lambda store: as_files(store).download(entry.key))
            != _CONTENT
        ):
            raise LossError(FIELD_LOST, "the write damaged the content")

    def _grade(self, probe: _Probe, error: StoreError) -> Grade:
        """Grades a failed probe. It is a limit if it lost data or concerns the policy's fields."""
        if probe is _BASIC and error.reason != UNSUPPORTED:
            return Grade.FAIL
        named = [
            canonical(name)
            for rule in self._spec.rules
            for name in (*(rule.set.by_field() if rule.set else ()), *(rule.remove or ()))
        ]
        matters = isinstance(error, LossError) or any(n.startswith(probe.concerns) for n in named)
        return Grade.LIMIT if matters else Grade.NOTE

    def _scratch(self) -> AbstractAsyncContextManager[Entry]:
        key = scratch_key(self._beside)
        headers = dict(self._description.usual_headers)
        like = ObjectState(Entry(key), "", len(_CONTENT), None, dict(self._fields), headers)
        return scratch_object(self._connection, key, _CONTENT, like)

    async def _read(self, entry: Entry, with_tags: bool = False) -> ObjectState:
        extras = (WITH_TAGS if with_tags else NO_EXTRAS) | {CONTENT}
        return await self._connection.call(lambda store: store.read(entry, extras))
