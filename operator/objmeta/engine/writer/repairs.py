"""Puts back what a write has dropped, and says beforehand what a write could drop."""

from collections.abc import Sequence

from objmeta.engine.connection import MAX_ATTEMPTS, Connection
from objmeta.engine.writer.reading_back import read_again
from objmeta.policy.fields import Change, with_changes
from objmeta.stores.capabilities import as_repairs
from objmeta.stores.errors import TransientError
from objmeta.stores.protocol import Edit, ObjectState


def carried_values(edit: Edit) -> dict[str, str]:
    """The tags and locks that the edit has to carry over, and so could drop."""
    state = edit.state
    if not edit.beside_tags():
        return {}
    return {
        name: value
        for name, value in with_changes(state.values, edit.changes).items()
        if name.startswith(state.restorable) and name not in state.grants
    }


def values_at_stake(edit: Edit) -> dict[str, str]:
    """The carried values that this server is known to drop in a copy."""
    fragile = edit.state.fragile
    if not (fragile and edit.is_copy):
        return {}
    return {name: value for name, value in carried_values(edit).items() if name.startswith(fragile)}


async def put_back(connection: Connection, state: ObjectState, repairs: Sequence[Change]) -> None:
    """Sets tags, locks and grants, which have calls of their own."""
    await connection.call(lambda store: as_repairs(store).put_back(Edit(state, repairs, bool)))


async def repair(
    connection: Connection, harmful: Edit, state: ObjectState, repairs: Sequence[Change]
) -> None:
    """Makes the repairs to an object that the harmful edit has left in this state."""
    own_calls = [each for each in repairs if each.field.startswith(state.restorable)]
    others = [each for each in repairs if each not in own_calls]
    if others:
        wanted = with_changes(state.values, own_calls)
        rewrite = Edit(state, others, bool, lessons=harmful.lessons)
        await connection.call(lambda store: store.prepare(rewrite))
        await _rewrite(connection, rewrite)
        # That edit may have dropped more of what has calls of its own.
        state = await read_again(connection, state)
        shown = state.values
        own_calls = [
            Change(name, shown.get(name), wanted.get(name))
            for name in sorted(wanted.keys() | shown.keys())
            if name.startswith(state.restorable) and shown.get(name) != wanted.get(name)
        ]
    if own_calls:
        await put_back(connection, state, own_calls)


async def _rewrite(connection: Connection, edit: Edit) -> None:
    """Sends a failed write again only if a read shows the same content, and not a new upload."""
    for failures in range(1, MAX_ATTEMPTS + 1):
        try:
            await connection.attempt(lambda store: store.write(edit))
        except TransientError as error:
            if failures == MAX_ATTEMPTS:
                raise
            await connection.pause(error, failures)
            if (await read_again(connection, edit.state)).etag != edit.state.etag:
                raise
        else:
            return
