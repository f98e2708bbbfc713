"""Sorts edits by all that could make a store act otherwise. Pure."""

import asyncio
import re
from collections.abc import Hashable
from dataclasses import dataclass

from objmeta.policy.content_types import CONTENT_TYPES
from objmeta.policy.fields import CONTENT_TYPE, METADATA, STORAGE_CLASS, Fields, group_of, members
from objmeta.policy.templates import extension
from objmeta.stores.errors import UnsafeChangeError
from objmeta.stores.protocol import Edit, ObservedQuirks

Kind = Hashable

# Servers store an object otherwise past such sizes: compressed, or outside their index.
_SIZE_STEPS = (0, 4 * 2**10, 128 * 2**10)
_COMMON_TYPES = {*CONTENT_TYPES.values(), "binary/octet-stream", "application/octet-stream"}
_PLAIN_KEY, _PLAIN_VALUE = re.compile(r"[a-z0-9-]+"), re.compile(r"(?!=\?)[ -~]+")


def kind_of(edit: Edit, *, coarse: bool = False) -> Kind:
    """`coarse` takes all rare extensions for one, and all rare subtypes."""
    state, target = edit.state, edit.target
    ending = extension(state.entry.key).lower()
    return (
        frozenset(group_of(name) or name for name in (*state.fields, *state.kept)),
        state.traits | state.unknown_headers,
        state.is_shared,
        bool(state.version),
        (min(state.parts, 2), state.is_large, edit.in_parts),
        sum(state.size > step for step in _SIZE_STEPS),
        None if (coarse or ending.isdigit()) and ending not in CONTENT_TYPES else ending,
        frozenset((group_of(f) or f, was is None, now is None) for f, was, now in edit.changes),
        *(_telling_values(fields, coarse) for fields in (state.fields, target)),
    )


def _telling_values(fields: Fields, coarse: bool) -> Hashable:
    media_type = fields.get(CONTENT_TYPE, "").partition(";")[0].strip().lower()
    if coarse and media_type not in _COMMON_TYPES:
        media_type = media_type.partition("/")[0]
    custom = members(fields, METADATA)
    return (
        media_type,
        fields.get(STORAGE_CLASS),
        all(map(_PLAIN_KEY.fullmatch, custom)),
        all(map(_PLAIN_VALUE.fullmatch, custom.values())),
    )


FINE_KINDS = 128  # past so many, new ones are sorted coarsely
_MOST_KINDS = 4096


@dataclass
class KindState:
    is_rehearsed: bool = False
    is_proven: bool = False  # on a real object
    refusals: tuple[UnsafeChangeError, ...] = ()  # each of the whole kind, or of some fields
    lessons: ObservedQuirks = ObservedQuirks()  # noqa: RUF009


class KindCache:
    """Valid for one spec."""

    def __init__(self) -> None:
        self._kinds: dict[Kind, KindState] = {}
        self.floor = asyncio.Lock()  # held by whoever tries something new, in any pass
        self.floor_for_large = asyncio.Lock()  # so that no small object waits for a long copy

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
