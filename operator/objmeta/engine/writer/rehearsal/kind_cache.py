"""Remembers, for each kind of edit, what the store has done with it."""

import asyncio
from dataclasses import dataclass

from objmeta.engine.writer.rehearsal.kinds import Kind, kind_of
from objmeta.stores.errors import UnsafeChangeError
from objmeta.stores.protocol import Edit, ObservedQuirks

# Past this many kinds, rare extensions and types count as one.
FINE_KINDS = 128
_MOST_KINDS = 4096


@dataclass
class KindState:
    """What is known of one kind of edit."""

    is_rehearsed: bool = False  # It has worked on a twin.
    is_proven: bool = False  # It has done no harm to a real object.
    # A refusal that names fields holds for those alone, and any other for the whole kind.
    refusals: tuple[UnsafeChangeError, ...] = ()
    quirks: ObservedQuirks = ObservedQuirks()  # noqa: RUF009


class KindCache:
    """The kinds that one spec has met, and the locks that let one canary go at a time."""

    def __init__(self) -> None:
        self._kinds: dict[Kind, KindState] = {}
        self._canary_lock = asyncio.Lock()
        self._long_copy_lock = asyncio.Lock()

    def lock_for(self, *, is_long_copy: bool) -> asyncio.Lock:
        """Long copies have a canary lock of their own, so that no small object waits for one."""
        return self._long_copy_lock if is_long_copy else self._canary_lock

    def of(self, edit: Edit) -> tuple[Kind, KindState]:
        kind = kind_of(edit)
        if kind not in self._kinds and len(self._kinds) >= FINE_KINDS:
            kind = kind_of(edit, coarse=True)
        if kind not in self._kinds:
            if len(self._kinds) >= _MOST_KINDS:
                self._kinds.popitem()
            self._kinds[kind] = KindState()
        return kind, self._kinds[kind]

    def clear(self) -> None:
        self._kinds.clear()
