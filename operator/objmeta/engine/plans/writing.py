"""Writes a plan to a file while the dry run proceeds. docs/plans.md has the format."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from objmeta.engine.claims import Claim
from objmeta.engine.fixing.decision import Decision
from objmeta.engine.outcomes import Result
from objmeta.engine.plans.parts import PlanError, PlanSection, digest_of_rules
from objmeta.engine.plans.reading import FORMAT_VERSION, is_plan
from objmeta.engine.plans.steps import step_for
from objmeta.policy.intent import Intent
from objmeta.stores.protocol import ObjectState


class PlanWriter:
    """Writes the plan's file, with one line for each object that would be changed.

    Only `finish` writes the last line, so a run that fails or is killed leaves no valid plan.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._claims: list[Claim] = []
        self._is_finished = False
        self.counts: Counter[str] = Counter()  # The number of objects, by policy name.
        with self._file_errors():
            if path.name == "-" or (path.exists() and not path.is_file()):
                raise PlanError(f"{path}: is not a regular file; give --out one")
            if path.exists() and path.stat().st_size and not is_plan(path):
                raise PlanError(f"{path}: holds something other than a plan; give --out a new file")
            self._file = path.open("w", encoding="ascii", newline="\n", buffering=1)
        self._write(type="plan", version=FORMAT_VERSION)

    def begin(self, claim: Claim) -> None:
        """Starts a policy's section. Later calls of `add` belong to this policy."""
        self._claims.append(claim)

    def add(self, state: ObjectState, intent: Intent, decision: Decision, result: Result) -> None:
        """Writes the object's line, if the dry run would have changed the object."""
        if step := step_for(state, intent, decision, result):
            name = self._claims[-1].policy.name
            self.counts[name] += 1
            self._write(
                type="object",
                policy=name,
                key=step.entry.key,
                versionId=step.entry.version_id,
                etag=step.etag,
                size=step.size,
                changes=[change.as_json() for change in step.changes],
                consulted=step.consulted,
            )

    def finish(self) -> None:
        """Writes the last line, which describes the policies and makes the plan valid."""
        self._write(type="end", policies=[self._part(claim)._asdict() for claim in self._claims])
        with self._file_errors():
            self._file.close()
        self._is_finished = True

    def close(self) -> None:
        """Deletes the file, unless `finish` has completed it."""
        if not self._is_finished:
            with suppress(OSError):
                self._file.close()
            with suppress(OSError):
                self._path.unlink()

    def _part(self, claim: Claim) -> PlanSection:
        name = claim.policy.name
        spec = claim.policy.spec
        assert claim.location
        return PlanSection(
            name, spec.bucket.name, claim.location, digest_of_rules(spec), self.counts[name]
        )

    def _write(self, **members: Any) -> None:
        present = {name: value for name, value in members.items() if value is not None}
        with self._file_errors():
            self._file.write(json.dumps(present, separators=(",", ":")) + "\n")

    @contextmanager
    def _file_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise PlanError(f"{self._path}: {error.strerror}; give --out another file") from None
