"""That saved plans and undo take the same memory at any length, and time in proportion."""

import json
import sys

from benchmarks.harness import KEYS, fast_server, fresh_bucket, measure, table
from tests.servers.processes import scratch_folder
from tests.support.cli import as_yaml

LINES = (20_000, 200_000)
LINES_OF_ONE_KEY = (2_000, 20_000)
# The stand-in holds the old value already, so undo reads each object and writes none.
DONE = {"field": "cacheControl", "from": "public, max-age=300", "to": "no-cache"}


def objmeta(manifest, *arguments, status=0):
    command = [sys.executable, "-m", "objmeta", *arguments, "-f", "-"]
    return measure(command, KEYS, as_yaml(manifest), status)


def write_journal(path, bucket, numbers, **more):
    with path.open("w") as file:
        for line, number in enumerate(numbers):
            record = {"version": 1, "pass": f"{line:09}" if more else "1", "policy": "test"}
            record |= {"bucket": bucket, "key": f"site/assets/{number:09}.css"}
            record |= {"etag": f"{number:032x}", "changes": [DONE], **more}
            print(json.dumps(record), file=file)


def main():
    runs = {}
    with fast_server(0) as server, scratch_folder("bench") as folder:
        plan, journal = folder / "plan.jsonl", folder / "journal.jsonl"

        def note(name, lines, usage):
            runs.setdefault(name, []).append((lines, usage))

        def undo(name, numbers, **more):
            bucket = fresh_bucket(len(numbers), 0)
            write_journal(journal, bucket, numbers, **more)
            manifest = server.policy(bucket, suspend=True)
            note(name, len(numbers), objmeta(manifest, "undo", "--journal", journal))

        for lines in LINES:
            manifest = server.policy(fresh_bucket(lines, 1))
            note("`plan --out`", lines, objmeta(manifest, "plan", "--out", plan, status=1))
            note("`apply --plan`", lines, objmeta(manifest, "apply", "--plan", plan))
            undo("`undo`", range(lines))
        for lines in LINES_OF_ONE_KEY:
            undo("`undo` of one key", [0] * lines, carried={"tags.team": "web"})
    table(
        ["", "Lines", "Peak memory", "Growth", "CPU", "Growth"],
        [
            [
                name,
                f"{few:,} → {many:,}",
                f"{small.peak_mib:.0f} → {large.peak_mib:.0f} MiB",
                f"{large.peak_mib / small.peak_mib:.2f}x",
                f"{small.cpu_seconds:.1f} → {large.cpu_seconds:.1f} s",
                f"{large.cpu_seconds / small.cpu_seconds:.1f}x",
            ]
            for name, ((few, small), (many, large)) in runs.items()
        ],
    )
