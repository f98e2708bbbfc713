"""Sorts edits into kinds, so that one trial can stand for all the edits of a kind.

Two edits are of one kind if they are alike in all that could make a store treat them differently.
"""

import re
from collections.abc import Hashable

from objmeta.policy.content_types import CONTENT_TYPES
from objmeta.policy.fields import CONTENT_TYPE, METADATA, STORAGE_CLASS, Fields, group_of, members
from objmeta.policy.templates import extension
from objmeta.stores.protocol import Edit

Kind = Hashable

# Past these sizes, some servers compress an object or store it outside their index.
_SIZE_STEPS = (0, 4 * 2**10, 128 * 2**10)
_COMMON_TYPES = {*CONTENT_TYPES.values(), "binary/octet-stream", "application/octet-stream"}
_PLAIN_KEY = re.compile(r"[a-z0-9-]+")
_PLAIN_VALUE = re.compile(r"(?!=\?)[ -~]+")


def kind_of(edit: Edit, *, coarse: bool = False) -> Kind:
    """Returns a value that is equal for all the edits of one kind.

    With `coarse`, all rare extensions count as one, and so do all rare subtypes.
    """
    state = edit.state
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
        *(_significant_values(fields, coarse) for fields in (state.fields, edit.target)),
    )


def _significant_values(fields: Fields, coarse: bool) -> Hashable:
    """Returns the values that stores are known to act on: type, class, and unusual custom keys."""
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
