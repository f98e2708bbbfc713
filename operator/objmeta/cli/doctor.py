"""Implements `objmeta doctor`, which checks each policy's store and CDNs and prints the grades."""

import json
import shutil
import textwrap
from collections.abc import AsyncIterator, Sequence
from typing import Unpack

import click

from objmeta.cdn.doctor import examine_cdn
from objmeta.cdn.purger import Purger
from objmeta.cli.arguments import InCluster, Network
from objmeta.cli.failure import Exit
from objmeta.cli.inputs import load
from objmeta.cli.purging import purgers_of
from objmeta.cli.runtime import connect, run_with_runtime
from objmeta.engine.connection import Connection, Runtime
from objmeta.engine.doctor.checks import DoctorCheck, Grade
from objmeta.engine.doctor.examination import examine
from objmeta.policy.models import Policy
from objmeta.policy.text import printable

_EXITS = {Grade.LIMIT: Exit.DIFFERS, Grade.FAIL: Exit.ERROR}
_RESULTS = {Exit.OK: "all is well", Exit.DIFFERS: "works with limits", Exit.ERROR: "cannot work"}
_COLOURS = {Grade.OK: "green", Grade.LIMIT: "yellow", Grade.FAIL: "red"}
_NAME_WIDTH = 20


def run_doctor(
    *,
    files: Sequence[str],
    write: bool,
    output: str,
    in_cluster: InCluster | None = None,
    **network: Unpack[Network],
) -> Exit:
    manifests = load(files, in_cluster=in_cluster)

    async def examine_all(runtime: Runtime) -> Exit:
        worst = Exit.OK
        for policy in manifests.policies:
            connection = connect(policy, manifests, runtime)
            status = Exit.OK
            report = _JsonReport(policy) if output == "json" else _TextReport(policy)
            purgers = purgers_of(policy, manifests, runtime)
            async for check in _checks(policy, connection, purgers, write):
                report.add(check)
                status = max(status, _EXITS.get(check.grade, Exit.OK))
            report.conclude(status, write)
            worst = max(worst, status)
        return worst

    return run_with_runtime(examine_all, **network)


async def _checks(
    policy: Policy, connection: Connection, purgers: Sequence[Purger], write: bool
) -> AsyncIterator[DoctorCheck]:
    async for check in examine(policy.spec, connection, write=write):
        yield check
    for purger in purgers:
        async for check in examine_cdn(purger):
            yield check


class _JsonReport:
    """Prints one policy's checks as JSON Lines, each as it arrives."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def add(self, check: DoctorCheck) -> None:
        self._emit("check", check=check.name, status=check.grade, message=check.message)

    def conclude(self, status: Exit, write: bool) -> None:
        provider = self._policy.spec.bucket.provider
        self._emit("summary", provider=provider, result=_RESULTS[status], write=write)

    def _emit(self, kind: str, **members: object) -> None:
        click.echo(json.dumps({"type": kind, "policy": self._policy.name, **members}))


class _TextReport:
    """Prints one policy's checks as wrapped columns of text, each as it arrives."""

    def __init__(self, policy: Policy) -> None:
        self._name = policy.name
        bucket = policy.spec.bucket
        title = f"=== {policy.name}: {bucket.provider} bucket {printable(bucket.name)}"
        click.secho(f"{title}\n", bold=True)

    def add(self, check: DoctorCheck) -> None:
        head = f"{check.grade:<6}{check.name:<{_NAME_WIDTH}} "
        width = max(shutil.get_terminal_size().columns, 80) - len(head)
        lines = textwrap.wrap(printable(check.message), width, break_on_hyphens=False)
        grade = click.style(head[:6], fg=_COLOURS.get(check.grade))
        click.echo(grade + head[6:] + f"\n{' ' * len(head)}".join(lines))

    def conclude(self, status: Exit, write: bool) -> None:
        untried = "" if write or status is Exit.ERROR else ", as far as reading tells; try --write"
        click.secho(f"\n{self._name}: {_RESULTS[status]}{untried}", bold=True)
