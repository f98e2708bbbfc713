"""An object as a listing shows it, and as a read does."""

from dataclasses import dataclass, field
from typing import NamedTuple

from objmeta.policy.fields import TAGS, Fields

FULL_PAGE = 1000

# An extra is a part of an object's state that costs a request beside the HEAD.
Extras = frozenset[str]
NO_EXTRAS: Extras = frozenset()
WITH_TAGS: Extras = frozenset([TAGS])
# This extra is all that a copy could drop: the ACL, tags and locks. `prepare` adds it for a copy.
COPY_ATTRIBUTES = "belongings"
CONTENT = "content"  # This extra is a `Sample`.

CONTENT_UNREADABLE = "ContentUnreadable"


class Entry(NamedTuple):
    """An object as a listing shows it, or as a policy names it."""

    key: str
    size: int | None = None  # It is None where only a read can tell.
    stamp: str = ""  # All else that the listing shows. It changes when the object is replaced.
    version_id: str | None = None


class Page(NamedTuple):
    """One reply of a listing."""

    entries: list[Entry]
    token: str | None  # It asks for the next page, and is None on the last.


class Sample(NamedTuple):
    """The first and last bytes of an object, by which a damaging copy is noticed."""

    digest: str  # It is empty if the store fails to give the bytes.
    is_whole: bool = False  # The object is so small that the sample is all of it.
    wrong_checksums: frozenset[str] = frozenset()  # the stored ones that the content contradicts


@dataclass(slots=True)
class ObjectState:
    """What one read has shown of an object. Only the first seven fields matter to every store."""

    entry: Entry
    etag: str
    size: int
    version: str | None
    fields: dict[str, str]  # all that a policy can name, such as `cacheControl` and `tags.team`
    headers: dict[str, str]  # the HEAD's reply, with names in lower case
    # No policy can name these values, and every write must leave them as they are. An empty one
    # may change, but must not vanish.
    kept: dict[str, str] = field(default_factory=dict)

    extras: Extras = NO_EXTRAS  # These were read beside the HEAD.
    unreadable: tuple[str, ...] = ()  # The store hides the names in `kept` that start with these.

    # The next three show whether a copy has changed the content.
    etag_is_digest: bool = True  # The same content then has the same ETag after a copy.
    checksums: dict[str, str] = field(default_factory=dict)  # of the whole content, by algorithm
    sample: Sample | None = None  # It is read with CONTENT, unless the object is archived.

    # The next group describes what a copy could drop. On S3 it is read with COPY_ATTRIBUTES.
    traits: frozenset[str] = frozenset()  # Each could make the store treat the object differently.
    unknown_headers: frozenset[str] = (
        frozenset()
    )  # We can neither set these nor call them harmless.
    grants: tuple[str, ...] = ()  # These names in `kept` make up the ACL.
    is_shared: bool = False  # The ACL names others than the owner.
    restorable: tuple[str, ...] = ()  # `put_back` can set the names that start with these.
    fragile: tuple[str, ...] = ()  # This server is known to drop these restorable names in a copy.
    owner: str = ""
    advancing: tuple[str, ...] = ()  # These times in `kept` move forward by themselves.
    lacks_tagging: bool = False  # The server has no tags, as reading them has shown.
    parts: int = 0  # It was uploaded in so many parts, or with 0 in one request.
    is_large: bool = False  # A copy of it is long, and may have to be made in parts.

    is_link: bool = False
    # The engine adds what the object's first bytes and its row in a table have shown.
    facts: Fields | None = None

    @property
    def values(self) -> dict[str, str]:
        """All that a write is judged by."""
        return self.fields | self.kept

    @property
    def seen(self) -> Fields:
        """All that the rules may look at."""
        return {**self.fields, **self.facts} if self.facts else self.fields
