"""`objmeta allow-rollback`."""

import asyncio

import click

from objmeta.cli.failure import CommandError
from objmeta.controller.kube import KubeError
from objmeta.controller.kube.rollback import allow_rollback
from objmeta.policy.versions import outermost
from objmeta.policy.versions.released import IN_FIRST_RELEASE

_MOST_NAMED = 20


def run_allow_rollback(context: str | None) -> None:
    try:
        users = asyncio.run(allow_rollback(context))
    except KubeError as error:
        raise CommandError(
            f"cannot allow a rollback: {error}; it takes the rights to list all policies, and to "
            "patch their CRD and the operator's Deployment"
        ) from None
    if not (newer := outermost(users.keys() - IN_FIRST_RELEASE)):
        click.echo("For ten minutes you can go back to any release.")
        return
    click.echo("For ten minutes you can go back to any release that has these fields:")
    for field in newer:
        names, more = sorted(users[field])[:_MOST_NAMED], len(users[field]) - _MOST_NAMED
        click.echo(f"  {field}, used by {', '.join(names)}" + f" and {more:,} more" * (more > 0))
