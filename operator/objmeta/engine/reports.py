"""Converts tallies to and from reports, and words results for people and for the log.

A report is the form in which a tally is stored in a status or passed between processes.
"""

import logging
from collections import Counter

from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.policy.fields import Change
from objmeta.policy.lint.usage import Usage
from objmeta.policy.status import FieldChange, Finding, Report
from objmeta.policy.text import count_of, printable

_MAX_CHANGES = 8
_WORDS = {outcome: outcome.value for outcome in reversed(Outcome)} | {Outcome.IN_SYNC: "in sync"}


def to_report(tally: Tally) -> Report:
    findings = [to_finding(result) for result in tally.findings]
    return Report(
        objects=tally.as_counts(),
        findings=findings,
        reverted=tally.reverted,
        rules=tally.usage.counts(),
        sightings=tally.usage.packed_sightings(),
    )


def to_tally(report: Report) -> Tally:
    counts = report.objects.model_dump()
    results = [
        Result(
            finding.key,
            Outcome(finding.outcome),
            [Change(change.field, change.before, change.after) for change in finding.changes],
            finding.reason,
            finding.message,
        )
        for finding in report.findings
    ]
    return Tally(
        Counter({outcome: counts[outcome] for outcome in Outcome}),
        results,
        report.reverted,
        Usage.unpack(report.rules, report.sightings),
    )


def summary(tally: Tally) -> str:
    """Returns the counts as one line, such as "3 objects: 2 in sync, 1 failed"."""
    parts = [f"{tally.counts[o]:,} {word}" for o, word in _WORDS.items() if tally.counts[o]]
    if not parts:
        return "no object is selected"
    return f"{count_of(tally.counts.total(), 'object')}: {', '.join(parts)}"


def to_finding(result: Result) -> Finding:
    """Returns a result as a status shows it, with its texts made printable and cut short."""
    changes = [
        FieldChange(
            field=printable(field, 150),
            before=before and printable(before, 80),
            after=after and printable(after, 80),
        )
        for field, before, after in result.changes[:_MAX_CHANGES]
    ]
    return Finding.model_validate(
        {
            "key": printable(result.key, 1024),
            "outcome": result.outcome.value,
            "reason": result.reason,
            "message": printable(result.message or "; ".join(result.warnings), 400) or None,
            "changes": changes,
        }
    )


# The logger's name is not this module's, and is fixed because people filter their logs by it.
log = logging.getLogger("objmeta.engine.result_log")
_LEVELS = {Outcome.CORRECTED: logging.INFO, Outcome.FAILED: logging.WARNING}


def log_result(policy: str, result: Result) -> None:
    """Logs one object's result.

    Skipped and drifted objects are logged at the level debug, unless they were written too.
    """
    level = logging.INFO if result.was_written else logging.DEBUG
    level = _LEVELS.get(result.outcome, level)
    if not log.isEnabledFor(level):
        return
    details = {
        "key": result.key,
        "versionId": result.version_id,
        "outcome": result.outcome.value,
        "reason": result.reason,
        "changes": [change.as_json() for change in result.changes],
        "withheld": sorted(result.withheld),
        "storeSays": result.store_says,
    }
    cause = f"{result.reason}: {result.message}" if result.reason else result.outcome.value
    log.log(level, "%s: %s", result.key, cause, extra={"policy": policy, "details": details})
