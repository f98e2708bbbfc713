"""A clock that leaps, and processes that can be killed, on one event loop."""

import asyncio
import contextvars
import itertools
import math
import selectors

EPOCH = 1_800_000_000
PROCESS = contextvars.ContextVar("process", default=None)


class _Task(asyncio.Task):
    """Sets of these have the same order in every run, so a seed is enough to repeat one."""

    def __init__(self, number, *arguments, **options):
        self._number = number
        super().__init__(*arguments, **options)

    def __hash__(self):
        return self._number


class LeapingLoop(asyncio.SelectorEventLoop):
    """Where it would sleep, its clock leaps."""

    def __init__(self):
        self._now, self._numbers = 0.0, itertools.count()
        loop = self

        class Selector(selectors.DefaultSelector):
            def select(self, timeout=None):
                loop._now += timeout
                return []

        super().__init__(Selector())

    def time(self):
        return self._now

    def create_task(self, coro, *, name=None, context=None):
        task = _Task(next(self._numbers), coro, loop=self, name=name, context=context)
        if process := PROCESS.get() if context is None else context.get(PROCESS):
            process.tasks.add(task)
            task.add_done_callback(process.tasks.discard)
        return task

    def run_in_executor(self, executor, function, *arguments):
        done = self.create_future()
        done.set_result(function(*arguments))
        return done


def now():
    return asyncio.get_running_loop().time()


class Process:
    """An operator or a Job's pod. Once it is dead, nothing that it does reaches the world."""

    def __init__(self, is_pod=False):
        self.is_pod, self.is_dead, self.was_killed = is_pod, False, False
        self.knows_rivals_of = math.inf  # a moment; an operator keeps up with them
        self.tasks = set()
        self._context = contextvars.Context()
        self._context.run(PROCESS.set, self)

    def call(self, function, *arguments):
        return self._context.copy().run(function, *arguments)

    def spawn(self, coroutine):
        return asyncio.get_running_loop().create_task(coroutine, context=self._context.copy())

    def end(self, *, is_killed):
        self.was_killed |= is_killed and not self.is_dead
        self.is_dead = True
        self._reap()

    def _reap(self):
        for task in list(self.tasks):
            task.cancel()
        if self.tasks:
            asyncio.get_running_loop().call_later(0.001, self._reap, context=contextvars.Context())


OUTSIDE = contextvars.Context()


def in_the_world(coroutine):
    """A task that belongs to no process, whoever starts it."""
    return asyncio.get_running_loop().create_task(coroutine, context=OUTSIDE.copy())
