"""Declares the commands and their options, and holds the program's entry point.

Each command imports its implementation only when it runs, so that the program starts quickly.
"""

import gc
import io
import os
import signal
import sys
import traceback
from pathlib import Path
from typing import Any, Unpack

import click

from objmeta import __version__
from objmeta.cli import arguments as given
from objmeta.cli import options
from objmeta.cli.failure import CommandError, Exit, tell

_NAME = options.RESOURCE_NAME


class _Commands(click.Group):
    """A command group that turns an uncaught OSError into a CommandError."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except OSError as error:
            # The usual cause is a closed pipe. click would exit with 1 for it, which here means
            # that a pass ended and found drift. Standard output is redirected to the null device
            # so that Python's flush at exit does not fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise CommandError(f"stopped before the end: {error.strerror or error}") from None


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="objmeta %(version)s")
@click.pass_context
def cli(context: click.Context) -> None:
    """Keeps the metadata of a bucket's objects as declared."""
    if os.environ.get("NO_COLOR"):
        context.color = False


@cli.command()
@click.argument("url")
@click.option("--endpoint", help="The store's address, without the bucket. Not for Swift.")
@click.option("--region", help="The S3 region, or the region in Swift's catalog.")
@click.option(
    "--addressing",
    type=click.Choice(["auto", "virtualHost", "path", "customDomain"]),
    default="auto",
    help="Where the bucket's name goes in a URL.",
)
@click.option("--all", "read_all", is_flag=True, help="Read every object, and not 10,000 at most.")
@click.option("--content", is_flag=True, help="Also read first bytes, for types and encodings.")
@options.output_as(["text", "json", "policy"], "policy prints one that mends the faults.")
@options.network
def scan(**arguments: Unpack[given.ScanArguments]) -> Exit:
    """Show what is wrong in a bucket, with no policy.

    It writes nothing. URL is obs://BUCKET/PREFIX, or the same with s3:// or swift://.
    Exits with 0 if there is no fault, 1 for faults, 2 for an error.
    """
    from objmeta.cli.scan.command import run_scan

    return run_scan(**arguments)


@cli.command()
@options.files
@options.strict
def validate(files: tuple[str, ...], strict: bool = False) -> None:
    """Check policies offline.

    Exits with 0 if they are valid, else 2.
    """
    from objmeta.cli.inputs import validate_files

    validate_files(files, strict=strict)


@cli.command()
@options.files_or_cluster
@click.option(
    "--write", is_flag=True, help="Also try each call on scratch objects, then delete them."
)
@options.output
@options.network
def doctor(**arguments: Unpack[given.DoctorArguments]) -> Exit:
    """Check each policy's store, rights and CDNs.

    Exits with 0 if all is well, 1 if it works with limits, 2 if it cannot work.
    """
    from objmeta.cli.doctor import run_doctor

    return run_doctor(**arguments)


@cli.command()
@options.files_or_cluster
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Save the plan in this file, for apply --plan.",
)
@click.option("--shard", type=options.ShardType(), help="Take share I of N of the keys, from 0.")
@options.keys_from
@options.strict
@options.output
@options.network
def plan(**arguments: Unpack[given.PlanArguments]) -> Exit:
    """Show the drift as a diff, and write nothing.

    Exits with 0 if nothing differs, 1 for drift, 2 for an error.
    """
    from objmeta.cli.passes import run_passes

    return run_passes(dry_run=True, journal=None, **arguments)


@cli.command()
@options.files
@click.option(
    "--journal",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Append the previous values to this file, for undo.",
)
@click.option(
    "--plan",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Make only the changes in this file of plan --out, where nothing has changed since.",
)
@click.option("--shard", type=options.ShardType(), help="Take share I of N of the keys, from 0.")
@options.keys_from
@options.strict
@options.output
@options.network
def apply(**arguments: Unpack[given.ApplyArguments]) -> Exit:
    """Run one pass of each policy.

    Exits with 0 if all is in sync afterwards, 1 if objects are left drifted or skipped or a
    CDN's edge is stale, 2 for an error, a failed object or a failed purge.
    """
    from objmeta.cli.passes import run_passes

    return run_passes(dry_run=False, **arguments)


@cli.command()
@options.files_or_cluster
@click.argument("key")
@click.option("--version-id", help="One version, instead of the latest.")
@click.option("--origin", help="Ask for the CORS headers that this origin would get.")
@click.option("--request-headers", help="The Access-Control-Request-Headers to go with --origin.")
@options.output
@options.network
def inspect(**arguments: Unpack[given.InspectArguments]) -> Exit:
    """Show one object's headers, and the rule behind each field."""
    from objmeta.cli.inspection import inspect_object

    return inspect_object(**arguments)


@cli.command()
@options.files_or_cluster
@click.option(
    "--journal",
    "journals",
    metavar="FILE|PASS",
    multiple=True,
    help="A file of apply --journal, or a pass in the policy's spec.journal. Repeatable.",
)
@click.option("--pass", "only_pass", metavar="PASS", help="Take only this pass from the file.")
@click.option("--list", "list_passes", is_flag=True, help="List the journalled passes instead.")
@click.option("--any-endpoint", is_flag=True, help="Accept a file written through another address.")
@click.option("--dry-run", is_flag=True, help="Show what would be put back, and write nothing.")
@options.output
@options.network
def undo(**arguments: Unpack[given.UndoArguments]) -> Exit:
    """Put back what a journalled pass changed.

    Suspend the policy first. Exits as apply does.
    """
    from objmeta.cli.undoing import undo_passes

    return undo_passes(**arguments)


@cli.command()
@options.files_or_cluster
@options.keys_from
@click.option("--all", "everything", is_flag=True, help="Purge all that the policy may select.")
@options.output
@options.network
def purge(**arguments: Unpack[given.PurgeArguments]) -> Exit:
    """Purge objects at each policy's CDNs, and check the edge.

    Exits with 0 if all is purged, 1 if the edge is still stale, 2 if a purge failed.
    """
    from objmeta.cli.purging import run_purge

    return run_purge(**arguments)


@cli.command()
@click.option(
    "-n",
    "--namespace",
    "namespaces",
    type=options.Matching("NAME", _NAME, "write one namespace's name"),
    multiple=True,
    help="Watch this namespace. Repeatable.",
)
@click.option("-A", "--all-namespaces", is_flag=True, help="Watch the whole cluster.")
@click.option(
    "--lease",
    type=options.Matching("NAMESPACE/NAME", f"{_NAME}/{_NAME}", "write NAMESPACE/NAME"),
    help="Work only while holding this Lease. Needed for more than one replica.",
)
@click.option("--identity", help="The name to hold the Lease by.  [default: the host name]")
@click.option("--port", type=click.IntRange(1, 65535), help="Serve /healthz, /readyz and /metrics.")
@click.option("--webhook-port", type=click.IntRange(1, 65535), help="Serve /hooks/NAMESPACE/NAME.")
@click.option(
    "--address", envvar="OBJMETA_ADDRESS", help="For both ports.  [default: all addresses]"
)
@click.option(
    "--pod-ip",
    envvar="OBJMETA_POD_IP",
    help="Where a standby sends this replica its notifications.  [default: --address]",
)
@click.option("--log-format", type=click.Choice(["text", "json"]), default="text")
@options.log_level
@click.option(
    "--max-requests",
    type=click.IntRange(1),
    default=512,
    show_default=True,
    help="Requests in flight, shared equally by the passes under way.",
)
@click.option(
    "--resync-interval",
    type=click.FloatRange(0.1),
    default=20.0,
    show_default=True,
    metavar="SECONDS",
    help="How often to list the policies, to check on the watch.",
)
@click.option(
    "--job-pod",
    envvar="OBJMETA_JOB_POD",
    metavar="JSON",
    help="The pod spec for Jobs. Without one, spec.parallelism is not honoured.",
)
@click.option(
    "--job-pod-metadata",
    envvar="OBJMETA_JOB_POD_METADATA",
    metavar="JSON",
    help="Labels and annotations for the pods of Jobs.",
)
@click.option(
    "--token-exchanges",
    envvar="OBJMETA_TOKEN_EXCHANGES",
    metavar="JSON",
    help="For bucket.identity: a list of endpoint, url and audience.",
)
@click.option(
    "--max-parallelism",
    type=click.IntRange(1),
    default=16,
    show_default=True,
    help="The most pods in one Job.",
)
@options.network
def run(**arguments: Unpack[given.RunArguments]) -> None:
    """Run the operator.

    It logs in with KUBECONFIG, or the pod's service account.
    """
    from objmeta.cli.serving import serve

    serve(**arguments)


@cli.command(hidden=True)
@click.argument("shard", type=options.ShardType())
@click.option("--log-format", envvar="OBJMETA_LOG_FORMAT", default="text")
@options.log_level
@options.network
def shard(**arguments: Unpack[given.ShardArguments]) -> int:
    """What a pod of the operator's Job runs: apply --shard, with its order in the environment."""
    from objmeta.cli.sharding import run_shard

    return run_shard(**arguments)


@cli.command()
@click.option("--keep", is_flag=True, help="Leave it running afterwards, until Ctrl-C.")
def demo(keep: bool) -> None:
    """Run the real operator on an embedded cluster and bucket."""
    from objmeta.cli.demo import run_demo

    run_demo(keep=keep)


@cli.command("allow-rollback")
@click.option("--context", help="The kubeconfig's context, if not the current one.")
def allow_rollback(context: str | None) -> None:
    """Let the cluster go back to an older release.

    For ten minutes, the guard lets go the fields that no policy uses.
    """
    from objmeta.cli.rollback import run_allow_rollback

    run_allow_rollback(context)


def main() -> None:
    """Runs the command that `sys.argv` names, and exits the process with its status."""
    # Imports and requests make many objects but few cycles, so garbage is collected less often.
    gc.set_threshold(20_000)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        is_plugin = Path(sys.argv[0]).name.startswith("kubectl-")
        program = "kubectl objmeta" if is_plugin else "objmeta"
        status = cli.main(prog_name=program, standalone_mode=False)
    except click.ClickException as error:
        error.show()
        status = Exit.ERROR
    except click.Abort:
        tell("error", "interrupted")
        status = 128 + signal.SIGINT
    except Exception:
        traceback.print_exc()
        status = Exit.ERROR  # Python would exit with 1, which callers would read as drift.
    sys.exit(int(status or 0))
