"""Defines the click options and parameter types that several commands share."""

import functools
import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from objmeta.cli.arguments import InCluster
from objmeta.policy.hosts import HOST_AND_PORT

RESOURCE_NAME = r"[a-z0-9]([a-z0-9.-]*[a-z0-9])?"

Command = TypeVar("Command", bound=Callable[..., Any])


class ShardType(click.ParamType[tuple[int, int]]):
    """Parses `I/N` into a shard's index, counted from 0, and the number of shards."""

    name = "I/N"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[int, int]:
        match = re.fullmatch(r"([0-9]{1,6})/([0-9]{1,6})", str(value))
        if not match or int(match[1]) >= int(match[2]):
            self.fail("write I/N with I from 0 to N-1, like 0/4", param, ctx)
        return int(match[1]), int(match[2])


class Matching(click.ParamType[str]):
    """A string that must match a regular expression whole. `advice` is shown if it does not."""

    def __init__(self, name: str, regex: str, advice: str) -> None:
        self.name = name
        self._regex = regex
        self._advice = advice

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if not re.fullmatch(self._regex, value):
            self.fail(f"{value!r}: {self._advice}", param, ctx)
        return str(value)


def _set_colour(context: click.Context, _: click.Parameter, choice: str) -> None:
    if choice != "auto":
        context.color = choice == "always"


_files = functools.partial(
    click.option,
    "-f",
    "--filename",
    "files",
    metavar="PATH",
    multiple=True,
    help="A file, a folder, or - for standard input. Repeatable.",
)
files = _files(required=True)


def files_or_cluster(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds -f, and --from-cluster with its options, and requires exactly one of the two.

    The command receives them as the keyword arguments `files` and `in_cluster`.
    """

    @_files()
    @click.option(
        "--from-cluster",
        type=Matching("NAME", RESOURCE_NAME, "write one policy's name"),
        help="Take the policy, its Secret and its rivals from the cluster, in place of -f.",
    )
    @click.option(
        "-n",
        "--namespace",
        type=Matching("NAME", RESOURCE_NAME, "write one namespace's name"),
        help="For --from-cluster.  [default: the context's]",
    )
    @click.option("--context", help="For --from-cluster: a context of the kubeconfig.")
    @functools.wraps(command)
    def with_source(
        from_cluster: str | None, namespace: str | None, context: str | None, **arguments: Any
    ) -> Any:
        if bool(arguments["files"]) == bool(from_cluster):
            raise click.UsageError("give either -f / --filename or --from-cluster")
        if (namespace or context) and not from_cluster:
            raise click.UsageError("--namespace and --context go with --from-cluster")
        in_cluster = InCluster(from_cluster, namespace, context) if from_cluster else None
        return command(in_cluster=in_cluster, **arguments)

    return with_source


log_level = click.option(
    "--log-level",
    envvar="OBJMETA_LOG_LEVEL",
    type=click.Choice(["debug", "info", "warning", "error"]),
    default="info",
    help="info names each corrected object; debug the drifted and skipped ones too.",
)

keys_from = click.option(
    "--keys-from",
    metavar="FILE",
    help="Take these objects in place of the listing: keys, URLs, a manifest, or a CSV with a key "
    "column. - is standard input.",
)

strict = click.option("--strict", is_flag=True, help="Exit with 2 if there is any warning.")


def output(command: Command) -> Command:
    """Adds -o with the formats text and json, and --color."""
    return output_as(["text", "json"], "json prints JSON Lines.")(command)


def output_as(formats: list[str], help_text: str) -> Callable[[Command], Command]:
    """Returns a decorator that adds -o with these formats, and --color."""
    colour = click.option(
        "--color",
        type=click.Choice(["auto", "always", "never"]),
        default="auto",
        callback=_set_colour,
        expose_value=False,
        help="auto is for a terminal, unless NO_COLOR is set.",
    )
    form = click.option(
        "-o", "--output", type=click.Choice(formats), default="text", help=help_text
    )
    return lambda command: form(colour(command))


def network(command: Command) -> Command:
    """Adds the keyword arguments of `objmeta.cli.runtime.run_with_runtime`."""
    command = click.option(
        "--trusted-ca",
        envvar="OBJMETA_TRUSTED_CA",
        show_envvar=True,
        metavar="PEM",
        help="Certificates to trust for every endpoint, beside the system's.",
    )(command)
    command = click.option(
        "--allow-endpoint",
        "allowed_endpoints",
        envvar="OBJMETA_ALLOWED_ENDPOINTS",
        show_envvar=True,
        type=Matching(
            "HOST[:PORT]",
            HOST_AND_PORT,
            "write a host and an optional port; its subdomains are included",
        ),
        multiple=True,
        help="Talk only to this host and its subdomains. Repeatable.",
    )(command)
    return click.option(
        "--timeout",
        envvar="OBJMETA_TIMEOUT",
        type=click.FloatRange(0.01, 3600),
        default=30.0,
        show_default=True,
        metavar="SECONDS",
        help="The longest that one request may take.",
    )(command)
