"""Gives a command an event loop and a pool of connections."""

import asyncio
import contextlib
import gc
import signal
import ssl
import sys
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from objmeta.cli.credentials.finding import as_source, source_for
from objmeta.cli.failure import CommandError
from objmeta.engine.connection import Connection, CredentialSource, Runtime
from objmeta.engine.pacing import Pacer
from objmeta.policy.manifests import Manifests
from objmeta.policy.models import Policy
from objmeta.stores.credentials import Credentials
from objmeta.stores.http.endpoints import EndpointRules
from objmeta.stores.http.transport import Transport, tls_context

T = TypeVar("T")

try:
    from uvloop import new_event_loop
except ImportError:  # uvloop does not exist for Windows.
    from asyncio import new_event_loop  # type: ignore[assignment]


def run_with_runtime(
    work: Callable[[Runtime], Awaitable[T]],
    *,
    timeout: float,
    allowed_endpoints: Sequence[str],
    trusted_ca: str | None,
) -> T:
    """Runs `work` on a new event loop with a new HTTP transport, and returns its result.

    SIGTERM cancels the work. Once the work has cleaned up, the process ends by that signal.
    """
    try:
        if trusted_ca:
            tls_context(trusted_ca, None)
    except (ssl.SSLError, TypeError, ValueError):
        raise CommandError("--trusted-ca is not a PEM certificate; give the text itself") from None

    terminated = asyncio.Event()

    async def with_runtime() -> T:
        _cancel_on_sigterm(terminated)
        rules = EndpointRules(allowed=tuple(allowed_endpoints))
        async with Transport(rules, timeout, trusted_ca=trusted_ca) as transport:
            return await work(Runtime(transport))

    # Freezing keeps the garbage collector from scanning every imported module again and again.
    gc.freeze()
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        try:
            return runner.run(with_runtime())
        finally:
            if terminated.is_set():
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                signal.raise_signal(signal.SIGTERM)
                # A container's first process (PID 1) ignores a signal that it has no handler for.
                sys.exit(128 + signal.SIGTERM)


def _cancel_on_sigterm(terminated: asyncio.Event) -> None:
    """Makes SIGTERM set `terminated` and cancel the current task, as Ctrl-C cancels it.

    Cancelling lets the work clean up: a copy under way still gets its repair, and a scratch object
    is deleted.
    """
    task = asyncio.current_task()
    assert task

    def cancel() -> None:
        terminated.set()
        task.cancel()

    # Neither Windows nor a thread other than the main one can have such a handler.
    with contextlib.suppress(NotImplementedError, RuntimeError, ValueError):
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, cancel)


def connect(policy: Policy, manifests: Manifests, runtime: Runtime) -> Connection:
    """Returns a connection to the policy's bucket, paced by the policy's limits."""
    credentials = source_for(policy, manifests, runtime.transport)
    pacer = Pacer(policy.spec.limits, runtime.budget)
    return Connection(policy.spec.bucket, credentials, runtime, pacer)


def fixed(credentials: Credentials) -> CredentialSource:
    """Returns a source that always gives these credentials. It is the same as `as_source`."""
    return as_source(credentials)
