"""What a restart keeps of what was known."""

from hypothesis import given, settings
from hypothesis import strategies as st

from objmeta.engine.memory.cache import Known, ObjectCache
from objmeta.stores.protocol import Entry

OBJECTS = 6000
NUMBERS = st.sets(st.integers(0, OBJECTS - 1), max_size=40)


def entry(number, etag="a", year=2026):
    return Entry(f"k{number:05}", 1, f'"{etag}"{year}-01-01T00:00:00.000ZSTANDARD')


def restarted(verified, listing):
    successor = ObjectCache()
    successor.restore(verified.ledger())
    for each in listing:
        successor.offer(each)
    successor.confirm()
    return successor


@settings(max_examples=25)
@given(st.sampled_from(Known), NUMBERS, NUMBERS, NUMBERS, NUMBERS, NUMBERS)
def test_nothing_is_known_wrongly_and_little_is_lost(usual, odd, unread, deleted, replaced, rivals):
    verified, truth = ObjectCache(), {}
    for number in set(range(OBJECTS)) - unread:
        truth[entry(number)] = Known((usual + (number in odd)) % len(Known))
        verified.add(entry(number), truth[entry(number)])
    for number in rivals:
        verified.forget_key(entry(number).key)
        truth.pop(entry(number), None)
    listing = [entry(n, "b" if n in replaced else "a") for n in set(range(OBJECTS)) - deleted]

    successor = restarted(verified, listing)

    known = {each: successor.look_up(each) for each in listing}
    assert all(outcome in (None, truth.get(each)) for each, outcome in known.items())
    changes = sum(map(len, (odd, unread, deleted, replaced, rivals)))
    assert sum(outcome is None for outcome in known.values()) <= 16 * changes


def test_new_uploads_cost_only_their_own_reads():
    verified, old = ObjectCache(), [entry(number) for number in range(0, 4 * OBJECTS, 2)]
    for each in old:
        verified.add(each)
    new = [entry(number, year=2027) for number in range(1, 4000, 2)] + [entry(4001, year=2001)]
    successor = restarted(verified, old + new)
    assert [each for each in old + new if successor.look_up(each) is None] == new
