"""Writes log lines to standard error, as text for people or as JSON for collectors."""

import json
import logging
from datetime import UTC, datetime

from objmeta.policy.text import printable


class _Formatter(logging.Formatter):
    """Formats a record as text or as JSON, with its `policy` and `details` if it has any."""

    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        parts = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "policy": getattr(record, "policy", None),
            "message": printable(record.getMessage()),
            "exception": record.exc_info and self.formatException(record.exc_info),
        }
        present = {name: value for name, value in parts.items() if value}
        details = {name: value for name, value in getattr(record, "details", {}).items() if value}
        if self._as_json:
            return json.dumps(present | details)
        shown = [json.dumps(details[name]) for name in ("storeSays", "changes") if name in details]
        return " ".join([*map(str, present.values()), *shown])


def configure_logs(*, as_json: bool, level: str = "info") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=as_json))
    # Libraries stay at WARNING: below it kopf logs every event, and at DEBUG whole bodies.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("objmeta").setLevel(level.upper())
    logging.captureWarnings(True)
