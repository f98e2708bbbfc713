"""Tries an edit on a twin: a scratch object like the real one, with made-up content."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

from objmeta.engine import listing
from objmeta.engine.connection import Connection
from objmeta.engine.outcomes import STOPPED, UNSAFE_STORE
from objmeta.engine.tasks import uninterrupted
from objmeta.engine.writer import (
    LossError,
    NotConvergingError,
    PossibleLossError,
    RefusedError,
    Writer,
)
from objmeta.engine.writer.leases import age_of, end_if_abandoned, leased
from objmeta.policy.fields import CONTENT_TYPE, STANDARD_HEADERS, TAGS, Change
from objmeta.policy.providers import Provider
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.scratch import SCRATCH_MARK, is_lease, is_scratch, scratch_key
from objmeta.stores.capabilities import as_scratch_objects, uploads_of
from objmeta.stores.errors import TOO_LARGE, UNSUPPORTED, BucketError, StoreError, UnsafeChangeError
from objmeta.stores.protocol import CONTENT, SMALLEST_PART, Edit, Entry, ObjectState, ObservedQuirks

# A scratch object counts as abandoned after this many seconds. Until then another run may use it.
_ABANDONED_AFTER = 3600
_LARGEST_TWIN = 256 * 2**10
# A store may show defaults for these headers. The content type is left out, because a store guesses
# it from the name or the bytes, and the guess is harmless to keep.
_MAY_BE_DEFAULTS = STANDARD_HEADERS.keys() - {CONTENT_TYPE}
_LINE = b"objmeta made this scratch object to try the store out, and deletes it again.\n"


class RehearsalResult(NamedTuple):
    """What a rehearsal showed. The edit works unless there is a `refusal`.

    A refusal covers the whole edit if that did harm, or only the fields on which it had no effect.
    """

    refusal: UnsafeChangeError | None = None
    quirks: ObservedQuirks = ObservedQuirks()


def made_up_content(size: int) -> bytes:
    """Returns content that compresses well, as compressing servers treat other content apart."""
    return (_LINE * (size // len(_LINE) + 1))[:size]


@asynccontextmanager
async def scratch_object(
    connection: Connection, key: str, content: bytes, like: ObjectState
) -> AsyncIterator[Entry]:
    """Creates a scratch object modelled on `like`, and deletes it when the block ends.

    The caller must have checked with `may_discard` that the key can be deleted.
    """
    try:
        await _create(connection, key, content, like)
        yield Entry(key, len(content))
    finally:
        await uninterrupted(_discard(connection, key))


async def rehearse(
    connection: Connection, provider: Provider, edit: Edit
) -> RehearsalResult | None:
    """Tries the edit on a twin. Returns None if the credentials do not allow a rehearsal.

    Raises StoreError if the store refuses the edit.
    """
    original = edit.state
    key = scratch_key(original.entry.key)
    if not await connection.call(lambda store: as_scratch_objects(store).may_discard(key)):
        return None
    has_parts = original.parts > 1 or edit.in_parts
    content = made_up_content(min(original.size, _LARGEST_TWIN + SMALLEST_PART * has_parts))
    try:
        async with AsyncExitStack() as stack:
            if original.parts or edit.in_parts:
                lease = await stack.enter_async_context(leased(connection, key))
                await lease.cover_all()
            bare = scratch_object(connection, key, _LINE, _without_headers(original))
            entry = await stack.enter_async_context(bare)
            shown = (await connection.call(lambda store: store.read(entry))).fields
            defaults = {name: shown[name] for name in _MAY_BE_DEFAULTS & shown.keys()}
            await _create(connection, key, content, original)
            twin = await connection.call(lambda s: s.read(entry, original.extras | {CONTENT}))
            if differences := _differences(original, twin, edit.in_parts):
                return _harmful(
                    f"it differs in {', '.join(differences)} from an upload like it, so objmeta "
                    "cannot tell what a copy would do to it"
                )
            return await _try(connection, provider, edit, twin, ObservedQuirks(defaults=defaults))
    except StoreError as error:
        if error.reason == "AccessDenied" and not (isinstance(error, BucketError) or edit.in_parts):
            return None
        raise


def _without_headers(original: ObjectState) -> ObjectState:
    """Returns the model for a bare scratch object, which reveals the store's default headers.

    The headers that the store shows for it are not stored, and a copy must not store them.
    """
    fields = {
        name: value
        for name, value in original.fields.items()
        if name not in _MAY_BE_DEFAULTS and not name.startswith(TAGS)
    }
    kept = {name: value for name, value in original.kept.items() if name not in original.grants}
    return replace(original, fields=fields, kept=kept, parts=0, is_shared=False)


async def _try(
    connection: Connection,
    provider: Provider,
    edit: Edit,
    twin: ObjectState,
    quirks: ObservedQuirks,
) -> RehearsalResult:
    """Makes the edit's changes on the twin, and turns what happened into a result."""
    changes = [
        Change(field, twin.fields.get(field), wanted)
        for field, _, wanted in edit.changes
        if not field.startswith(twin.restorable)  # Restorable fields are set without a copy.
    ]
    rehearsed = Edit(twin, changes, edit.is_named, in_parts=edit.in_parts, lessons=quirks)
    writer = Writer(connection, provider, None)
    try:
        await writer.prepare(rehearsed)
        await writer.prove_repair(rehearsed)
        after = await writer.carry_out(rehearsed)
    except NotConvergingError as error:
        ignored = [change.field for change in error.unmade]
        return RehearsalResult(
            UnsafeChangeError(UNSUPPORTED, f"on a scratch twin, {error.message}", ignored)
        )
    except PossibleLossError as error:  # An outage says nothing of what the store does.
        raise StoreError("Outage", "the store did not answer after the copy") from error
    except LossError as error:
        return _harmful(f"the same edit harmed a scratch twin: {error.message}")
    except RefusedError as error:
        if not edit.in_parts or error.reason in ("AccessDenied", STOPPED):
            raise
        message = f"the store does not copy such an object in parts: {error.message}"
        return RehearsalResult(error.recast(UnsafeChangeError, message, TOO_LARGE))
    probe = replace(rehearsed, state=after, changes=())
    if edit.in_parts and not await connection.call(lambda s: uploads_of(s).is_guarded(probe)):
        message = (
            "over 5 GiB it is copied in parts, and this store would mix those with an upload that "
            "came meanwhile, as it ignores a copy's conditions; turn versioning on"
        )
        return RehearsalResult(UnsafeChangeError(TOO_LARGE, message))
    return RehearsalResult(quirks=quirks._replace(renews_etag=after.etag != twin.etag))


def _harmful(how: str) -> RehearsalResult:
    return RehearsalResult(UnsafeChangeError(UNSAFE_STORE, how))


def _differences(original: ObjectState, twin: ObjectState, in_parts: bool) -> list[str]:
    """Names what only one of the two objects has.

    A twin that is stored differently from the original predicts nothing about it.
    """
    in_original = {name for name, text in original.kept.items() if text}
    in_twin = {name for name, text in twin.kept.items() if text}
    unlike = (original.fields.keys() - twin.fields.keys()) | (in_original ^ in_twin)
    unlike |= original.unknown_headers ^ twin.unknown_headers
    # A copy in parts keeps an ACL only where a twin can be given it.
    must_match = original.grants if in_parts else ()
    return sorted(n for n in unlike if n in must_match or not n.startswith(original.restorable))


async def _create(connection: Connection, key: str, content: bytes, like: ObjectState) -> None:
    await uninterrupted(
        connection.call(lambda store: as_scratch_objects(store).create_scratch(key, content, like))
    )


async def _discard(connection: Connection, key: str) -> None:
    try:
        await connection.call(lambda store: as_scratch_objects(store).discard(key))
    except BucketError:
        raise
    except StoreError as error:
        raise error.recast(
            StoreError, f"cannot delete {key}: {error.message}", "ScratchLeft"
        ) from None


async def clear_if_abandoned(connection: Connection, entry: Entry) -> bool:
    """Deletes a scratch object if a killed run has left it. Returns whether it is gone."""
    try:
        if is_lease(entry.key):
            return await end_if_abandoned(connection, entry)
        if age_of(await connection.call(lambda store: store.read(entry))) > _ABANDONED_AFTER:
            await connection.call(lambda store: as_scratch_objects(store).discard(entry.key))
            return True
    except BucketError:
        raise
    except StoreError:
        pass  # The leftover object harms nothing, and the next pass tries again.
    return False


async def clear_unlisted(connection: Connection, rulebook: Rulebook) -> bool:
    """Clears abandoned scratch objects that the policy's own listing would miss.

    A prefix such as `assets/app` does not cover the scratch objects in `assets/`. Returns True if
    none of those that were found is left.
    """
    starts = [name.key for name in rulebook.spec.named_objects] or rulebook.prefixes()
    folders = {start[: start.rfind("/") + 1] for start in starts if start.rpartition("/")[2]}
    are_gone = []
    with suppress(StoreError):  # A policy that names its objects need not have the right to list.
        async for page in listing.pages(connection, sorted(f + SCRATCH_MARK for f in folders)):
            are_gone += [await clear_if_abandoned(connection, e) for e in page if is_scratch(e.key)]
    return all(are_gone)
