"""Runs passes in the test's own process, with short pauses between retries."""

import io
import socket
from contextlib import asynccontextmanager
from dataclasses import dataclass

from aiohttp.abc import AbstractResolver

from objmeta.cli.runtime import fixed
from objmeta.engine.claims import Claim
from objmeta.engine.connection import Runtime
from objmeta.engine.passes import Pass, PassOptions
from objmeta.engine.records import parse_records
from objmeta.engine.undo import Undo
from objmeta.policy.models import Policy
from objmeta.stores.credentials import Credentials
from objmeta.stores.http.transport import Transport
from tests.support.obs import OBS_ENV


class StubResolver(AbstractResolver):
    """Answers every name with the same addresses."""

    def __init__(self, *addresses):
        self.addresses = addresses or ("127.0.0.1",)

    async def resolve(self, host, port=0, family=socket.AF_INET):
        common = {"hostname": host, "port": port, "family": socket.AF_INET, "proto": 0, "flags": 0}
        return [common | {"host": address} for address in self.addresses]

    async def close(self):
        pass


@asynccontextmanager
async def open_runtime(**transport_options):
    async with Transport(resolver=StubResolver(), **transport_options) as transport:
        yield Runtime(transport, first_pause=0.002)


@dataclass
class Report:
    counts: dict
    results: dict  # by key, for the objects that were not in sync

    def reasons(self):
        return {key: (result.outcome, result.reason) for key, result in self.results.items()}


def claim_of(manifest, age=0):
    return Claim(Policy.model_validate(manifest), rank=(str(age),))


def source_of(env):
    return env if callable(env) else fixed(Credentials(env, "the test"))


async def run_claim(claim, runtime, env=OBS_ENV, **options):
    results = {}
    options = PassOptions(on_result=lambda result: results.update({result.key: result}), **options)
    tally = await Pass(claim, source_of(env), runtime, options).run()
    return Report(tally.as_counts().model_dump(), results)


async def run_pass(manifest, env=OBS_ENV, transport=None, **options):
    async with open_runtime(**transport or {}) as runtime:
        return await run_claim(claim_of(manifest), runtime, env, **options)


async def run_undo(manifest, journal, env=OBS_ENV):
    """Of a journal file, whichever address wrote it."""
    results, policy = {}, Policy.model_validate(manifest)
    lines = parse_records(io.BytesIO(journal.read_bytes()), journal.name)
    records = [record._replace(location=None) for record in lines]
    options = {"dry_run": False, "on_result": lambda result: results.update({result.key: result})}
    async with open_runtime() as runtime:
        tally = await Undo(policy, records, source_of(env), runtime, **options).run()
    return Report(tally.as_counts().model_dump(), results)
