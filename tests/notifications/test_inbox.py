import asyncio

from hypothesis import given
from hypothesis import strategies as st

from objmeta.controller.notifications.inbox import Inbox

KEYS = st.lists(st.sampled_from(["a", "b", "c", "d", "e" * 300]), min_size=1, unique=True)
STEPS = st.lists(st.tuples(st.sampled_from(["put", "take", "settle", "fail", "give_back"]), KEYS))


@given(STEPS, st.sampled_from([4, 1000]))
def test_a_key_is_settled_only_by_a_read_that_began_after_its_notification(steps, capacity):
    async def play():
        inbox, taken_at, told, puts = Inbox(lambda: capacity), {}, [], 0

        def waiter(key, put_at):
            def tell(is_settled):
                assert not is_settled or taken_at[key] > put_at
                told.append(key)

            return tell

        for moment, (step, keys) in enumerate(steps):
            if step == "take":
                for key in inbox.take(len(keys)):
                    assert key not in taken_at
                    taken_at[key] = moment
            for key in keys:
                if step == "put":
                    puts += 1
                    inbox.put([key], waiter(key, moment))
                elif step != "take" and key in taken_at:
                    getattr(inbox, step)([key] if step == "give_back" else key)
                    del taken_at[key]
            assert len(inbox) <= capacity
        inbox.give_back(taken_at)
        inbox.clear()
        assert (len(told), len(inbox)) == (puts, 0)
        inbox.put(map(str, range(capacity)))  # Every place is free again.
        assert len(inbox) == capacity

    asyncio.run(play())
