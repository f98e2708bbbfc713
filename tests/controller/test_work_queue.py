import asyncio

from hypothesis import given
from hypothesis import strategies as st

from objmeta.controller.reconciler.work_queue import WorkQueue
from objmeta.engine.outcomes import Outcome, Result

KEYS = st.lists(st.sampled_from(["a", "b", "c", "d", "e" * 300]), min_size=1, unique=True)
ENDS = {
    "settle": (Outcome.IN_SYNC, None),
    "fail": (Outcome.FAILED, "AccessDenied"),
    "hold": (Outcome.DRIFTED, "MaxChanges"),
    "skip": (Outcome.SKIPPED, "Conflict"),
}
OTHERS = ["add", "take", "give back", "release", "end rests", "pass", "clear"]


@given(st.lists(st.tuples(st.sampled_from([*ENDS, *OTHERS]), KEYS)))
def test_a_sender_hears_once_and_yes_only_of_a_read_that_began_after_it_sent(steps):
    async def play():
        queue, taken_at, told, sent = WorkQueue(lambda failures: 60), {}, [], 0

        def waiter(key, sent_at):
            def tell(is_done):
                assert not is_done or (taken_at[key] > sent_at and step in ("settle", "skip"))
                told.append(key)

            return tell

        for moment, (step, keys) in enumerate(steps):
            for key in keys:
                if step == "add":
                    sent += 1
                    queue.add(key, waiter(key, moment))
                elif step == "take" and (taken := queue.take()):
                    assert taken not in taken_at
                    taken_at[taken] = moment
                elif step in ENDS and key in taken_at:
                    outcome, reason = ENDS[step]
                    queue.finish(key, Result(key, outcome, reason=reason))
                    del taken_at[key]
                    assert step == "settle" or key in queue.keys()  # noqa: SIM118
                elif step == "give back" and key in taken_at:
                    queue.give_back(key)
                    del taken_at[key]
            match step:
                case "release":
                    queue.release("MaxChanges", len(keys))
                case "end rests":
                    queue.end_rests()
                case "pass":
                    queue.leave_to_pass(keys)
                case "clear":
                    queue.clear()
        for key in taken_at:
            queue.give_back(key)
        queue.clear()
        assert (len(told), queue.places, queue.unsettled().counts.total()) == (sent, 0, 0)
        assert not any((queue.keys(), queue.is_busy, queue.is_holding))

    asyncio.run(play())
