"""How a Job's pod leaves its place to the pod that replaces it."""

import asyncio
import contextlib
import os
from pathlib import Path

from pydantic import ValidationError

from objmeta.engine.orders import FAILURES_VARIABLE, RESUME_FILE, RESUME_VARIABLE, ShardReport

_PATIENCE, _POLL = 15.0, 0.2


async def predecessors_report() -> ShardReport | None:
    """The operator hands it on through an annotation, a moment after this pod is made."""
    folder = os.environ.get(RESUME_VARIABLE)
    if not folder or os.environ.get(FAILURES_VARIABLE, "") in ("", "0"):
        return None
    with contextlib.suppress(TimeoutError, ValidationError):
        async with asyncio.timeout(_PATIENCE):
            while not (text := await asyncio.to_thread(_text_of, Path(folder, RESUME_FILE))):  # noqa: ASYNC110
                await asyncio.sleep(_POLL)
        return ShardReport.model_validate_json(text)
    return None


def _text_of(file: Path) -> str:
    return file.read_text("utf-8") if file.is_file() else ""
