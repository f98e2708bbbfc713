"""Adds what an object's first bytes show to its state, where that can matter."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from objmeta.policy.decision import needs_content
from objmeta.policy.fields import Fields
from objmeta.policy.intent import Intent
from objmeta.stores.protocol import ObjectState, ObjectStore


@dataclass(slots=True)
class Content:
    """Caches what one object's first bytes show, so that each ETag's bytes are read once."""

    etag: str | None = None
    facts: Fields | None = None

    async def add_to(
        self, state: ObjectState, ours: Intent, higher: Sequence[Intent], store: ObjectStore
    ) -> None:
        """Adds facts about the content to `state.facts`, reading the bytes only if they matter.

        `ours` is this policy's intent, and `higher` holds those of higher-priority policies.
        """
        if self.etag != state.etag:
            if state.is_link or not state.size:
                return
            if not needs_content(state.seen, ours, higher, time.time()):
                return
            # The signature library is slow to import, and most policies never need it.
            from objmeta.policy.content.signatures import facts_in

            self.facts = facts_in(await store.first_bytes(state) or b"")
            self.etag = state.etag
        state.facts = {**(state.facts or {}), **(self.facts or {})}
