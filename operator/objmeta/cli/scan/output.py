"""Shows a scan: as tables, as JSON Lines, or as the drafted policy."""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import click
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from objmeta.engine.listing.sampling import ListingSample
from objmeta.engine.outcomes import Tally
from objmeta.policy.scan.draft import Draft
from objmeta.policy.scan.survey import OTHERS, SHOWN_FIELDS, Survey
from objmeta.policy.text import count_of, printable

_MAX_ROWS = 15
_VALUES_PER_CELL = 2
_MAX_WIDTH = 120


class ScanReport(NamedTuple):
    """Everything that a scan found, ready to be shown."""

    survey: Survey
    draft: Draft
    sample: ListingSample | None  # None with --all, which draws no sample.
    unread: Tally  # The objects that could not be read.

    @property
    def is_complete(self) -> bool:
        """Tells whether the scan tried to read every object under the prefix."""
        return not self.sample or (
            self.sample.is_all_listed and self.sample.listed == len(self.sample.keys)
        )

    @property
    def coverage(self) -> str:
        """Returns a sentence that says how many of the objects were read."""
        read = self.survey.objects.total() + self.survey.passed_over
        unread = self.unread.counts.total()
        text = f"Read {'' if unread else 'all '}{count_of(read, 'object')}"
        if self.sample and not self.is_complete:
            among = f"{'' if self.sample.is_all_listed else 'over '}{self.sample.listed:,}"
            text = f"Read {read:,} of {among} objects, spread over the folders (--all reads all)"
        return text + (f"; {unread:,} could not be read." if unread else ".")


def show(report: ScanReport, output: str) -> None:
    if output == "policy":
        click.echo(report.draft.as_yaml(f"Drafted by objmeta scan. {report.coverage}"), nl=False)
    elif output == "json":
        for line in _json_lines(report):
            click.echo(json.dumps(line))
    else:
        colour = click.get_current_context().color
        console = Console(force_terminal=colour, no_color=colour is False, highlight=False)
        console.width = min(console.width, _MAX_WIDTH)
        for part in _text(report):
            console.print(part)


def _json_lines(report: ScanReport) -> Iterator[dict[str, Any]]:
    survey = report.survey
    for extension, count in _ranked(survey.objects):
        usage = {name: dict(_ranked(survey.usage[extension, name])) for name in SHOWN_FIELDS}
        yield {"type": "extension", "extension": extension, "objects": count, **usage}
    for kind, found in survey.findings.items():
        yield {
            "type": "fault" if kind.is_fault else "advice",
            "kind": kind.label,
            "message": kind.description,
            "objects": found.count,
            "mendedByDraft": report.draft.mended(kind),
            "examples": [
                {"key": key, "field": name, "from": before, "to": after}
                for key, name, before, after in found.examples
            ],
        }
    yield {
        "type": "summary",
        "read": survey.objects.total() + survey.passed_over,
        "unread": report.unread.counts.total(),
        "complete": report.is_complete,
        **({"untyped": survey.untyped} if survey.untyped else {}),
    }


def _text(report: ScanReport) -> Iterator[Table | Text]:
    survey = report.survey
    if not survey.objects:
        yield Text("No object was read; check the prefix.")
        return
    yield _usage_table(survey)
    for kind, found in survey.findings.items():
        word, colour = ("fault ", "red") if kind.is_fault else ("advice", "yellow")
        title = f" {count_of(found.count, 'object')}: {kind.description}"
        yield Text.assemble((word, f"bold {colour}"), (title, "bold"))
        rows = Table.grid(padding=(0, 0, 0, 2), pad_edge=True, expand=True)
        rows.add_column(ratio=3, no_wrap=True)
        rows.add_column(ratio=4, overflow="fold")
        for key, _, before, after in found.examples:
            change = Text.assemble((_shown(before), "red"), " -> ", (_shown(after), "green"))
            change = change if before != after else Text(_shown(before))
            rows.add_row(Text(_tail(printable(key), 31)), change)
        yield rows
        yield Text()
    faults = sum(found.count for kind, found in survey.findings.items() if kind.is_fault)
    mended = sum(map(report.draft.mended, survey.findings))
    yield Text(report.coverage)
    share = "them" if mended == faults else f"{mended:,} of them"
    verdict = (
        f"{count_of(faults, 'fault')}. With -o policy, scan prints a policy that mends {share}."
    )
    untyped = f" {count_of(survey.untyped, 'object')} would stay untyped." if survey.untyped else ""
    yield Text((verdict if faults else "No faults.") + untyped, "bold")


def _usage_table(survey: Survey) -> Table:
    """Builds the table of the header values in use, with a row for each common file extension."""
    table = Table(box=box.SIMPLE_HEAD, expand=True, pad_edge=False, collapse_padding=True)
    table.add_column("Files", max_width=8, no_wrap=True)
    table.add_column("Count", justify="right", no_wrap=True)
    for title, ratio in (("Content-Type", 13), ("Cache-Control", 14), ("Encoding", 5)):
        table.add_column(title, ratio=ratio, overflow="fold")
    ranked = _ranked(survey.objects)
    for extension, count in ranked[:_MAX_ROWS]:
        name = {"": "(none)", OTHERS: "others"}.get(extension, f".{printable(extension)}")
        cells = (_cell(survey.usage[extension, field]) for field in SHOWN_FIELDS)
        table.add_row(Text(name, "cyan"), f"{count:,}", *cells)
    if rest := ranked[_MAX_ROWS:]:
        table.add_row(f"{len(rest)} more", f"{sum(count for _, count in rest):,}", style="dim")
    return table


def _cell(values: Counter[str]) -> Text:
    """Renders a header's most common values, with their shares if there are several."""
    ranked = _ranked(values)
    lines = []
    for value, count in ranked[:_VALUES_PER_CELL]:
        share = min(99, max(1, round(100 * count / values.total())))
        lead = f"{share:2}% " if len(ranked) > 1 else ""
        lines.append(Text.assemble((lead, "dim"), printable(value, 72) or ("-", "dim")))
    if more := len(ranked[_VALUES_PER_CELL:]):
        lines.append(Text(f"    and {more} more", "dim"))
    return Text("\n").join(lines)


def _ranked(counter: Counter[str]) -> list[tuple[str, int]]:
    """Returns the counter's items, the most common first, and ties in order of name."""
    return sorted(counter.items(), key=lambda item: (-item[1], item[0]))


def _shown(value: str | None) -> str:
    return printable(value, 80) if value else "(none)"


def _tail(text: str, width: int) -> str:
    """Shortens the text to `width` characters by cutting off its start."""
    return text if len(text) <= width else f"…{text[1 - width :]}"
