"""Checks whether a CDN's settings and credentials work, for the doctor command."""

from collections.abc import AsyncIterator

from objmeta.cdn.backlog import Backlog
from objmeta.cdn.edge import Edge, is_the_object, unreadable
from objmeta.cdn.purger import Purger
from objmeta.engine.doctor.checks import DoctorCheck, Grade
from objmeta.policy.scratch import scratch_key
from objmeta.stores.errors import StoreError
from objmeta.stores.protocol import Entry


async def examine_cdn(purger: Purger) -> AsyncIterator[DoctorCheck]:
    """Purges a made-up URL that no object has, and then asks the edge for one real object."""
    cdn = purger.cdn
    selected = Backlog((), purger.rulebook.prefixes()).under(purger.cdn.folder)
    if not selected:
        yield DoctorCheck(
            "cdn", Grade.LIMIT, f"{cdn.url}: the policy selects nothing under keyPrefix"
        )
        return
    try:
        await purger.purge_alone(scratch_key(cdn.folder))
    except StoreError as error:
        yield DoctorCheck("cdn", Grade.FAIL, f"{cdn.url}: {error.in_full}")
        return
    yield DoctorCheck("cdn", Grade.OK, f"{cdn.url}: the purge of a made-up URL was accepted")
    found = Backlog()
    await purger.find_samples(selected, found)
    for key in list(found.chosen_samples())[:1]:
        yield await _edge_check(purger, key)


async def _edge_check(purger: Purger, key: str) -> DoctorCheck:
    """Checks that the key's URL is readable without credentials, and has the store's ETag."""
    edge = Edge(purger)
    what = f"{purger.cdn.url}: an object's URL"
    try:
        state = await purger.connect().call(lambda store: store.read(Entry(key)))
        _, reply = await edge.ask(key)
    except StoreError as error:
        return DoctorCheck("edge", Grade.LIMIT, f"{what} cannot be checked: {error.reason}")
    if not reply.ok:
        return DoctorCheck(
            "edge", Grade.LIMIT, f"{unreadable(what, reply)}; Served will be unknown"
        )
    if "etag" in reply.headers and not is_the_object(reply, state):
        advice = "it is an older copy, or url and keyPrefix lead elsewhere"
        return DoctorCheck(
            "edge", Grade.NOTE, f"{what} gives another ETag than the store: {advice}"
        )
    return DoctorCheck("edge", Grade.OK, f"{what} can be read with no credentials")
