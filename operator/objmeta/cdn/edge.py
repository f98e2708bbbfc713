"""Requests objects from a CDN's edge as a reader would, and compares them with the store."""

import asyncio
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from objmeta.cdn.backlog import Samples
from objmeta.cdn.fields import is_sent
from objmeta.cdn.purger import Purger
from objmeta.cdn.urls import has_url, names_of
from objmeta.policy.fields import CONTENT_ENCODING, METADATA, REDIRECT, STANDARD_HEADERS
from objmeta.policy.intent import same_value
from objmeta.policy.providers import Provider
from objmeta.policy.text import printable
from objmeta.stores.errors import NotFoundError, StoreError, TransientError
from objmeta.stores.http.session import Reply, RequestLimiter, Session
from objmeta.stores.protocol import NO_EXTRAS, WITH_TAGS, Entry, ObjectState

# The edge has this many seconds to turn fresh after the CDN has reported a purge as done.
DEADLINE = 15.0
_FIRST_PAUSE = 0.1
_AS_A_BROWSER = {"Accept-Encoding": "gzip, deflate, br, zstd"}
_CUSTOM_PREFIXES = ("x-amz-meta-", "x-obs-meta-", "x-object-meta-")
_REDIRECT_HEADERS = ("x-amz-website-redirect-location", "x-obs-website-redirect-location")


class Difference(NamedTuple):
    """A field whose value at one URL of the edge is not the value in the store."""

    url: str
    field: str
    at_edge: str | None
    in_store: str | None

    def __str__(self) -> str:
        edge, store = ("none" if value is None else printable(value, 100) for value in self[2:])
        return f"{self.url} has {printable(self.field, 150)}: {edge}, but the store has {store}"


@dataclass
class EdgeCheck:
    """The result of checking samples at the edge.

    A checked URL is fresh unless its key is in `stale` or `unreadable`.
    """

    checked: int = 0
    # For each stale key, this holds one difference for each of its stale URLs.
    stale: dict[str, list[Difference]] = field(default_factory=dict)
    # For each key that could not be compared, this holds the cause.
    unreadable: dict[str, str] = field(default_factory=dict)

    @property
    def differences(self) -> list[Difference]:
        return [difference for found in self.stale.values() for difference in found]


class _KeyCheck(NamedTuple):
    """The result of one attempt to check a key. Unless it `is_final`, the key is tried again."""

    checked: int = 0
    stale: tuple[Difference, ...] = ()
    unreadable: str | None = None
    is_final: bool = True


def differences(
    url: str, reply: Reply, state: ObjectState, fields: list[str], provider: Provider
) -> list[Difference]:
    """Returns the differences between the edge's reply and the store, among `fields`."""
    found = []
    for name in fields:
        at_edge = _value(reply.headers, name)
        stored = state.fields.get(name)
        if name == REDIRECT and reply.status == 301:
            location = reply.headers.get("location", "")
            at_edge = stored if stored and location.endswith(stored) else location
        elif reply.status == 301:
            # A redirect carries none of the other fields.
            continue
        if name == CONTENT_ENCODING and not stored:
            # An edge that has compressed the body itself gives another length.
            at_edge = at_edge if reply.headers.get("content-length") == str(state.size) else None
        is_same = at_edge in (stored, _value(state.headers, name))
        if not (is_same or same_value(name, at_edge, stored, provider)):
            found.append(Difference(url, name, at_edge, stored))
    return found


def is_the_object(reply: Reply, state: ObjectState) -> bool:
    """Returns whether the reply has the stored object's ETag."""
    return reply.headers.get("etag", "").removeprefix("W/").strip('"') == state.etag


def _value(headers: Mapping[str, str], name: str) -> str | None:
    """Returns a field's value in the headers, under any provider's name for it."""
    if name.startswith(METADATA):
        names = tuple(prefix + name.removeprefix(METADATA) for prefix in _CUSTOM_PREFIXES)
    else:
        names = _REDIRECT_HEADERS if name == REDIRECT else (STANDARD_HEADERS[name],)
    return next((headers[each] for each in names if each in headers), None)


class Edge:
    """Checks what one CDN serves to a reader against what the store holds."""

    def __init__(self, purger: Purger, on_drift: Callable[[str], None] | None = None) -> None:
        """`on_drift` is called with each key that turns out to be wrong in the store itself."""
        self._purger = purger
        self._site = purger.provider.site
        self._on_drift = on_drift

    async def ask(self, name: str) -> tuple[str, Reply]:
        """Sends a HEAD for a key or folder, with no credentials. Returns the URL and the reply."""
        purger = self._purger
        path = self._site.link(name)
        session = Session(purger.runtime.transport, purger.trust, RequestLimiter(), _AS_A_BROWSER)
        return self._site.url(path), await session.send("HEAD", self._site.origin, path, {})

    def differences(
        self, url: str, reply: Reply, state: ObjectState, changed: frozenset[str] = frozenset()
    ) -> list[Difference]:
        """Compares the `changed` fields, or if none are given, all that the rules name."""
        rulebook = self._purger.rulebook
        key = state.entry.key
        if not changed and (intent := rulebook.intent(key, state.size)):
            shown = (name for name in state.fields if intent.names(name))
            changed = frozenset(filter(is_sent, (*intent.wanted, *shown)))
        return differences(url, reply, state, sorted(changed), rulebook.spec.provider)

    async def check(self, samples: Samples, seconds: float | None = None) -> EdgeCheck:
        """Checks each sample again and again, until it matches the store or the seconds are up."""
        deadline = time.monotonic() + (DEADLINE if seconds is None else seconds)
        pause = _FIRST_PAUSE
        results = dict[str, _KeyCheck]()
        keys = list(filter(has_url, samples))
        while keys:
            found = await asyncio.gather(*(self._check_key(key, samples[key]) for key in keys))
            results.update(zip(keys, found, strict=True))
            keys = [key for key in keys if not results[key].is_final]
            if not keys or (left := deadline - time.monotonic()) <= 0:
                break
            await asyncio.sleep(min(pause, left))
            pause *= 2
        return EdgeCheck(
            sum(result.checked for result in results.values()),
            {key: list(result.stale) for key, result in results.items() if result.stale},
            {key: result.unreadable for key, result in results.items() if result.unreadable},
        )

    async def _check_key(self, key: str, changed: frozenset[str]) -> _KeyCheck:
        """Compares each URL of one key with the store.

        The store is read each time, as the object may have been uploaded again.
        """
        checked = 0
        stale = []
        url = self._site.url(self._site.link(key))
        try:
            state = await self._read(key)
        except NotFoundError:
            return _KeyCheck()
        except StoreError as error:
            return _KeyCheck(unreadable=f"{url} cannot be compared with the store: {error.message}")
        for name in names_of(key):
            try:
                url, reply = await self.ask(name)
            except StoreError as error:
                is_final = not isinstance(error, TransientError)
                return _KeyCheck(unreadable=f"{url}: {error.message}", is_final=is_final)
            is_redirect = reply.status == 301 and (REDIRECT in changed or REDIRECT in state.fields)
            if name != key and not (reply.ok and is_the_object(reply, state)):
                continue  # This site does not serve an index as its folder.
            if not (reply.ok or is_redirect):
                return _KeyCheck(unreadable=unreadable(url, reply), is_final=reply.status < 429)
            checked += 1
            stale += self.differences(url, reply, state, changed)[:1]
        return _KeyCheck(checked, tuple(stale), is_final=not stale)

    async def _read(self, key: str) -> ObjectState:
        """Reads the object from the store, and reports it to `on_drift` if it may have drifted."""
        rulebook = self._purger.rulebook
        connection = self._purger.connect()
        outline = rulebook.intent(key, None) if self._on_drift else None
        extras = WITH_TAGS if outline and outline.names_tags else NO_EXTRAS
        state = await connection.call(lambda store: store.read(Entry(key), extras))
        intent = rulebook.intent(key, state.size)
        if self._on_drift and intent:
            now = time.time()
            # This read has no first bytes, so an object that needs them is handed on too.
            if intent.drift(state.seen, now) or intent.needs_content(state.seen, now):
                self._on_drift(key)
        return state


def unreadable(what: str, reply: Reply) -> str:
    """Returns the message for a URL that the edge does not serve to an anonymous reader."""
    advice = "; check url and keyPrefix" if reply.status == 404 else ""
    return f"{what} answers {reply.status} to a reader with no credentials{advice}"
