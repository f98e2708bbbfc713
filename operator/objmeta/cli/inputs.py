"""Loads and validates the policies that -f or --from-cluster names, and finds their Secrets."""

import asyncio
import os
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from pathlib import Path

import click

from objmeta.cli.arguments import InCluster
from objmeta.cli.failure import CommandError, tell
from objmeta.policy.advice import advice_on
from objmeta.policy.documents import MAX_FILE_BYTES
from objmeta.policy.lint.notes import notes_on_spec
from objmeta.policy.manifests import InvalidManifestsError, Manifests, load_manifests
from objmeta.policy.models import KIND, Policy
from objmeta.policy.precedence import address_of
from objmeta.policy.rulebook import Rulebook
from objmeta.stores.credentials import Credentials

_SUFFIXES = (".yaml", ".yml", ".json")
_MAX_PROBLEMS = 50


def load(
    paths: Sequence[str], *, strict: bool = False, in_cluster: InCluster | None = None
) -> Manifests:
    """Loads the policies and Secrets, from the cluster if `in_cluster` is given, else from `paths`.

    It prints the notes and warnings about the policies. With `strict`, a warning ends the command.
    """
    manifests = _from_cluster(in_cluster) if in_cluster else _from_files(paths)
    warnings = [f"{p.name}: {text}" for p in manifests.policies for text in advice_on(p.spec)]
    for policy in manifests.policies:
        for note in notes_on_spec(policy.spec):
            tell("note", f"{policy.name}: {note}")
    warn(warnings, strict=strict)
    return manifests


def _from_cluster(source: InCluster) -> Manifests:
    # The Kubernetes client is slow to import, and only --from-cluster needs it.
    from objmeta.controller.kube.fetching import FetchError, fetch_manifests

    try:
        return asyncio.run(fetch_manifests(*source, partial(tell, "note")))
    except FetchError as error:
        raise CommandError(str(error)) from None


def _from_files(paths: Sequence[str]) -> Manifests:
    try:
        manifests = load_manifests(file for path in paths for file in _read(path))
    except OSError as error:
        raise CommandError(
            f"{error.filename}: {error.strerror}; check the path given to -f"
        ) from None
    except InvalidManifestsError as error:
        more = len(error.messages) - _MAX_PROBLEMS
        rest = [f"and {more:,} more problems"] if more > 0 else []
        raise CommandError(*error.messages[:_MAX_PROBLEMS], *rest) from None
    if not manifests.policies:
        raise CommandError(f"{', '.join(paths)}: no {KIND} found; check `kind` and the path")
    return manifests


def warn(warnings: Sequence[str], *, strict: bool) -> None:
    """Prints the warnings. With `strict`, raises CommandError if there is any."""
    for warning in warnings:
        tell("warning", warning)
    if warnings and strict:
        raise CommandError("--strict allows no warning, so nothing was done")


def credentials_for(policy: Policy, manifests: Manifests) -> Credentials:
    """Returns the values of the policy's Secret if it was loaded, and else the environment's."""
    try:
        secret = manifests.secret_for(policy)
    except InvalidManifestsError as error:
        raise CommandError(*error.messages) from None
    if secret is None:
        return Credentials(os.environ, "the environment")
    assert policy.spec.bucket.secret_ref
    return Credentials(secret, f"the Secret {policy.spec.bucket.secret_ref.name}")


def validate_files(paths: Sequence[str], *, strict: bool = False) -> None:
    """Implements `objmeta validate`, which also warns of policies that are likely to conflict."""
    policies = load(paths, strict=strict).policies
    enforcing = [(policy, Rulebook(policy.spec)) for policy in policies if policy.spec.writes]
    # The policies are sorted by precedence, so the first of each pair outranks the second.
    conflicts = [
        f"Conflict: {higher.name} and {lower.name} want different values for "
        f"{', '.join(sorted(fields))}; where both select an object, {higher.name} wins"
        for (higher, higher_rules), (lower, lower_rules) in combinations(enforcing, 2)
        if address_of(higher) == address_of(lower)
        and (fields := lower_rules.likely_disputes(higher_rules))
    ]
    warn(conflicts, strict=strict)
    for policy in policies:
        click.echo(f"{policy.name} is valid")


def _read(path: str) -> Iterator[tuple[str, bytes]]:
    """Yields the name and content of each file at `path`: a file, a folder, or "-" for stdin."""
    # One byte past the limit is enough to refuse a file, however large it is.
    if path == "-":
        yield "<stdin>", sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
        return
    root = Path(path)
    for file in _manifests_in(root) if root.is_dir() else [root]:
        with file.open("rb") as content:
            yield str(file), content.read(MAX_FILE_BYTES + 1)


def _manifests_in(folder: Path) -> list[Path]:
    """Lists the YAML and JSON files under the folder, except hidden files and folders."""
    return sorted(
        file
        for file in folder.rglob("*")
        if file.suffix.lower() in _SUFFIXES
        and not file.is_dir()
        and not any(part.startswith(".") for part in file.relative_to(folder).parts)
    )


def require_one_stdin(files: Sequence[str], keys_from: str | None) -> None:
    """Raises CommandError if both -f and --keys-from would read standard input."""
    if keys_from == "-" and "-" in files:
        raise CommandError("-f and --keys-from cannot both read standard input; give one a file")
