"""Shows one policy's pass, or its undo, as text or as JSON Lines."""

import asyncio
import json
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol

import click

from objmeta.cdn.fields import UNPURGED, changed_for_readers
from objmeta.cli.diff import Diff, schedules_deletion
from objmeta.cli.failure import Exit, tell
from objmeta.cli.purging import Purging
from objmeta.engine.connection import LongCopy
from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.engine.reports import summary
from objmeta.policy.lint.notes import erased_file_name
from objmeta.policy.lint.warnings import Warnings
from objmeta.policy.models import Policy
from objmeta.policy.text import count_of, printable, size_of
from objmeta.stores.errors import StoreError

TELL_EVERY = 10.0  # The seconds between notes on long copies, where there is no progress bar.


class Work(Protocol):
    """A pass or an undo, as a Reporter runs and observes it."""

    async def run(self) -> Tally:
        """Does the work, and returns the final counts."""

    def tally(self) -> Tally:
        """Returns the counts so far. It is called during `run`, and after `run` has failed."""


class Reporter:
    """Prints the results, the progress and the summary of one policy's work."""

    def __init__(
        self,
        policy: Policy,
        output: str,
        warnings: Warnings | None = None,
        *,
        is_whole: bool = True,
        every_key: bool = False,
        purging: Purging | None = None,
    ) -> None:
        """`warnings` is given for a pass, and not for an undo.

        `is_whole` says that the pass covers all the policy's objects, and not only a shard, a list
        of keys or a saved plan. With `every_key`, the diff names all keys instead of samples.
        """
        self._policy = policy
        self._warnings = warnings
        self._is_whole = is_whole
        self._purging = purging or Purging((), dry_run=True)
        self._leaves_caches_stale = False
        self.has_warnings = False
        # How many file names a new Content-Disposition erases, and the first of them.
        self._erased_names: tuple[int, str] = (0, "")
        self._diff = Diff(every_key) if output == "text" else None

    def add(self, result: Result) -> None:
        """Takes one object's result. JSON is printed at once, and text is kept for the diff."""
        self._purging.foresee(result)
        self._leaves_caches_stale |= not self._purging and bool(changed_for_readers(result))
        if self._warnings:
            for change in result.changes:
                if change.field in result.withheld:
                    continue
                if name := erased_file_name(result.key, change):
                    count, first = self._erased_names
                    self._erased_names = count + 1, first or name
        if self._diff:
            self._diff.add(result)
            # These results are printed one by one, as the diff shows only a few keys per group.
            if result.needs_a_person:
                tell(
                    "error", f"{self._policy.name}: {result.key}: {result.reason}: {result.message}"
                )
            return
        changes = [change.as_json() for change in result.changes]
        self._emit(
            "object",
            {
                "key": result.key,
                "outcome": result.outcome,
                "reason": result.reason,
                "changes": changes,
            },
            versionId=result.version_id,
            message=result.message,
            storeSays=result.store_says,
            withheld=sorted(result.withheld),
            warnings=list(result.warnings),
            schedulesDeletion=schedules_deletion(result),
        )

    async def follow(self, work: Work, copies: Collection[LongCopy] = ()) -> Exit:
        """Runs the work while showing its progress, and returns the exit status.

        What was done is reported even if the work stops or is interrupted.
        """
        copy_logger = asyncio.create_task(self._log_long_copies(copies))
        try:
            with progress_bar(self._policy.name, partial(self._progress_of, work, copies)):
                async with self._purging.alongside():
                    tally = await work.run()
        except StoreError as error:
            self._conclude(work.tally(), error)
            return Exit.ERROR
        except asyncio.CancelledError:
            self._conclude(work.tally(), StoreError("Interrupted", "the pass did not finish"))
            raise
        finally:
            copy_logger.cancel()
        self._conclude(tally, None)
        if tally.counts[Outcome.FAILED]:
            return Exit.ERROR
        still_differing = tally.counts[Outcome.DRIFTED] + tally.counts[Outcome.SKIPPED]
        return max(Exit.DIFFERS if still_differing else Exit.OK, self._purging.status)

    def suspended(self) -> None:
        """Reports that the policy was not run because it is suspended."""
        if self._diff:
            click.echo(f"{self._policy.name}: suspended, so nothing was read or written")
        else:
            self._emit("summary", {"objects": Tally().as_counts().model_dump()}, suspended=True)

    def _progress_of(self, work: Work, copies: Collection[LongCopy]) -> tuple[str, int, None]:
        """Returns the progress bar's text, the number of objects done, and no total."""
        tally = work.tally()
        done = tally.counts.total()
        parts = [summary(tally)] if done else []
        parts += sorted(map(_describe_copy, copies))[:1]
        if self._purging.is_waiting:
            parts.append("waiting for the CDN")
        return "; ".join(parts) or "listing", done, None

    async def _log_long_copies(self, copies: Collection[LongCopy]) -> None:
        """Prints notes on long copies where there is no progress bar, as in a pipeline's log."""
        while not sys.stderr.isatty():
            await asyncio.sleep(TELL_EVERY)
            for copy in copies:
                tell("note", f"{self._policy.name}: {_describe_copy(copy)}")

    def _conclude(self, tally: Tally, error: StoreError | None) -> None:
        """Prints the diff and the summary, and then the notes, the warnings and the error."""
        name = self._policy.name
        bucket = self._policy.spec.bucket
        of_spec = self._warnings.of_spec if self._warnings else []
        of_pass: list[str] = []
        rules = None
        if self._warnings and not error:
            rules = tally.usage.counts(len(self._policy.spec.rules))
            if self._is_whole:
                of_pass = self._warnings.of_pass(tally.usage, tally.counts.total())
        self.has_warnings = bool(of_spec or of_pass)
        notes = list(self._notes(tally, is_complete=self._is_whole and not error))
        if not self._diff:
            self._emit(
                "summary",
                {"objects": tally.as_counts().model_dump(), **self._purging.as_json()},
                rules=rules,
                warnings=of_spec + of_pass,
                untyped=tally.untyped,
                notes=notes,
                bytesToCopy=tally.bytes_to_copy,
                error=error and _as_json(error),
            )
        elif tally.counts.total() or not error:
            if lines := list(self._diff.lines()):
                title = f"=== {name}: {bucket.provider} bucket {printable(bucket.name)}"
                click.echo("\n".join([click.style(title, bold=True), "", *lines]))
            stopped = "stopped after " if error else ""
            click.secho(f"{name}: {stopped}{summary(tally)}", bold=True)
            for line in self._purging.lines():
                click.secho(f"{name}: {line}", bold=True)
        self._purging.tell_trouble(name)
        if self._leaves_caches_stale and self._warnings:
            tell("note", f"{name}: {UNPURGED}")
        for note in notes:
            tell("note", f"{name}: {note}")
        for warning in of_pass:
            tell("warning", f"{name}: {warning}")
        if error:
            tell("error", f"{name}: {error.in_full}")

    def _notes(self, tally: Tally, *, is_complete: bool) -> Iterator[str]:
        if self._warnings and is_complete:
            yield from self._warnings.notes_on(tally.usage)
        count, example = self._erased_names
        if count:
            yield (
                f"the new Content-Disposition erases the only name of {count_of(count, 'file')}, "
                f'such as {printable(example, 80)}; to keep it, add filename="$(filename)"'
            )
        if tally.untyped:
            way_out = (
                "neither the name nor the first bytes tell one; set it in a rule"
                if self._policy.spec.read_content
                else "the name tells none; with readContent: true, the first bytes may"
            )
            yield f"auto leaves {count_of(tally.untyped, 'object')} untyped: {way_out}"

    def _emit(self, kind: str, always: dict[str, Any], **if_any: Any) -> None:
        """Prints one JSON line. Members of `if_any` are left out if they are empty or false."""
        extras = {name: value for name, value in if_any.items() if value}
        click.echo(json.dumps({"type": kind, "policy": self._policy.name, **always, **extras}))


def _as_json(error: StoreError) -> dict[str, str]:
    said = {"storeSays": error.store_says} if error.store_says else {}
    return {"reason": error.reason, "message": error.message, **said}


def _describe_copy(copy: LongCopy) -> str:
    so_far = "" if copy.copied is None else f"{size_of(copy.copied)} of "
    return f"copying {printable(copy.key, 60)}: {so_far}{size_of(copy.size)}"


@contextmanager
def progress_bar(name: str, look: Callable[[], tuple[str, int, int | None]]) -> Iterator[None]:
    """Shows a progress bar while the block runs, if standard error is a terminal.

    `look` returns a text, the amount that is done, and the total. If the total is None, the bar
    pulses.
    """
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn(name),
        BarColumn(20),
        TextColumn("{task.description}", markup=False),
        TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        line = bar.add_task("listing", total=None)

        async def refresh() -> None:
            while True:
                await asyncio.sleep(0.2)
                text, done, total = look()
                bar.update(line, description=text, completed=done, total=total)

        refreshing = asyncio.create_task(refresh())
        try:
            yield
        finally:
            refreshing.cancel()
