"""What is known of each kind of edit."""

import asyncio
from dataclasses import dataclass

from objmeta.engine.rehearsal.kinds import Kind, kind_of
from objmeta.stores.protocol import Edit

FINE_KINDS = 128  # past so many, new ones are sorted coarsely
_MOST_KINDS = 4096


@dataclass
class Experience:
    is_rehearsed: bool = False
    is_proven: bool = False  # on a real object
    harm: str | None = None  # that its twin came to
    renews_etag: bool = False  # of content that stays the same


class Knowledge:
    """Valid for one spec."""

    def __init__(self) -> None:
        self._kinds: dict[Kind, Experience] = {}
        self.floor = asyncio.Lock()  # held by whoever tries something new, in any pass

    def of(self, edit: Edit) -> tuple[Kind, Experience]:
        kind = kind_of(edit)
        if kind not in self._kinds and len(self._kinds) >= FINE_KINDS:
            kind = kind_of(edit, coarse=True)
        if kind not in self._kinds:
            if len(self._kinds) >= _MOST_KINDS:
                self._kinds.popitem()
            self._kinds[kind] = Experience()
        return kind, self._kinds[kind]

    def clear(self) -> None:
        self._kinds.clear()
