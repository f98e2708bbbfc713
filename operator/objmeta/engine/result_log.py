"""One log line for each object that was corrected or failed."""

import logging

from objmeta.engine.outcomes import Outcome, Result

log = logging.getLogger(__name__)
_LEVELS = {Outcome.CORRECTED: logging.INFO, Outcome.FAILED: logging.WARNING}


def log_result(policy: str, result: Result) -> None:
    """Skipped and drifted objects are for the level debug, unless they were written too."""
    level = logging.INFO if result.was_written else logging.DEBUG
    if not log.isEnabledFor(level := _LEVELS.get(result.outcome, level)):
        return
    details = {
        "key": result.key,
        "outcome": result.outcome.value,
        "reason": result.reason,
        "changes": [change.as_json() for change in result.changes],
        "withheld": sorted(result.withheld),
    }
    cause = f"{result.reason}: {result.message}" if result.reason else result.outcome.value
    log.log(level, "%s: %s", result.key, cause, extra={"policy": policy, "details": details})
