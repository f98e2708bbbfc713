"""A run is killed midway, a second converges, and undoing both gives back the first state."""

import os
import subprocess

import pytest

from objmeta.sandbox.obs import Quirks
from tests.support import faults
from tests.support.buckets import SwiftBucket
from tests.support.cli import OBJMETA, as_yaml, json_lines, objmeta
from tests.support.waiting import eventually

HEADERS = {"cache-control": "old", "content-language": "de", "content-type": "a/b"}
RULE = {"set": {"cacheControl": "new", "metadata": {"added": "1"}}, "remove": ["metadata.old"]}


class Runs:
    def __init__(self, folder, policy, env):
        self._file, self._env = folder / "policy.yaml", env
        self._file.write_text(as_yaml(policy))
        self.journals = [folder / "first.jsonl", folder / "second.jsonl"]

    def start_and_kill(self, records):
        journal = self.journals[0]
        command = [OBJMETA, *self._arguments("apply", journal)]
        with subprocess.Popen(
            command, env=os.environ | self._env, stdout=subprocess.DEVNULL
        ) as process:
            try:
                eventually(lambda: journal.exists() and journal.read_text().count("\n") >= records)
            finally:
                process.kill()
        assert process.returncode == -9

    def finish(self, command, journal):
        result = objmeta(*self._arguments(command, journal), env=self._env)
        assert result.returncode == 0, result.stdout
        return json_lines(result)[-1]["objects"]

    def _arguments(self, command, journal):
        return [command, "-f", self._file, "--journal", journal, "-o", "json", "--timeout", "1"]


@pytest.mark.parametrize(("seed", "order"), [(1, -1), (2, 1)])
def test_on_obs_with_one_request_in_five_failing(obs, tmp_path, seed, order):
    obs.emulator.quirks = Quirks(replace_new_drops_custom=True, replace_drops_tags=True)
    obs.emulator.page_size = 4
    keys = obs.fill(24, headers=HEADERS, metadata={"old": "1", "kept": "1"}, tags={"kept": "1"})
    first_state = obs.snapshot()
    rule = RULE | {"set": RULE["set"] | {"tags": {"added": "1"}, "storageClass": "WARM"}}
    runs = Runs(tmp_path, obs.policy(rule), obs.env)
    obs.emulator.intercept = chaos = faults.OneInFive(seed)

    runs.start_and_kill(records=12)
    assert runs.finish("apply", runs.journals[1])["corrected"] > 0

    custom = {"added": "1", "kept": "1"}
    converged = (HEADERS | {"cache-control": "new"}, custom, custom, "WARM", None)
    assert obs.snapshot() == {key: (key.encode(), *converged) for key in keys}
    for journal in runs.journals[::order]:
        runs.finish("undo", journal)
    assert obs.snapshot() == first_state
    assert len(chaos.injected) >= len(faults.ON_ANY_REQUEST + faults.ON_A_BODY)


def test_on_a_real_swift(swift, tmp_path):
    bucket, keys = SwiftBucket(swift), [f"k{number}" for number in range(40)]
    for key in keys:
        bucket.put(
            key, key.encode(), HEADERS | {"x-delete-at": "4000000000"}, {"old": "é", "kept": "1"}
        )

    def snapshot():
        return {key: (*bucket.get(key), bucket.head(key)["x-delete-at"]) for key in keys}

    first_state = snapshot()
    runs = Runs(tmp_path, bucket.policy(RULE, limits={"concurrency": 4}), bucket.env)
    runs.start_and_kill(records=12)
    assert runs.finish("apply", runs.journals[1])["corrected"] > 0

    converged = (HEADERS | {"cache-control": "new"}, {"added": "1", "kept": "1"}, "4000000000")
    assert snapshot() == {key: (key.encode(), *converged) for key in keys}
    for journal in reversed(runs.journals):
        runs.finish("undo", journal)
    assert snapshot() == first_state
