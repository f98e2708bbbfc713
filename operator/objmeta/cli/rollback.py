"""Implements `objmeta allow-rollback`, which relaxes the guard against rollbacks for a while."""

import asyncio

import click

from objmeta.cli.failure import CommandError
from objmeta.controller.kube import KubeError
from objmeta.controller.kube.rollback import allow_rollback
from objmeta.policy.versions import outermost
from objmeta.policy.versions.released import IN_FIRST_RELEASE

_MAX_POLICIES_SHOWN = 20


def run_allow_rollback(context: str | None) -> None:
    """Relaxes the guard, and prints which fields an older release must still have."""
    try:
        policies_by_field = asyncio.run(allow_rollback(context))
    except KubeError as error:
        raise CommandError(
            f"cannot allow a rollback: {error}; it takes the rights to list all policies, and to "
            "patch their CRD and the operator's Deployment"
        ) from None
    newer_fields = outermost(policies_by_field.keys() - IN_FIRST_RELEASE)
    if not newer_fields:
        click.echo("For ten minutes you can go back to any release.")
        return
    click.echo("For ten minutes you can go back to any release that has these fields:")
    for field in newer_fields:
        policies = policies_by_field[field]
        names = sorted(policies)[:_MAX_POLICIES_SHOWN]
        more = len(policies) - _MAX_POLICIES_SHOWN
        rest = f" and {more:,} more" if more > 0 else ""
        click.echo(f"  {field}, used by {', '.join(names)}{rest}")
