"""That a table given to --keys-from takes the same memory at any length."""

from benchmarks.harness import fast_server, fresh_bucket, table
from benchmarks.plans import objmeta
from tests.servers.processes import scratch_folder

ROWS, OBJECTS = (100_000, 1_000_000), 10_000
RULE = {"set": {"contentDisposition": 'attachment; filename="$(row.name)"'}}


def main():
    lines = []
    with fast_server(0) as server, scratch_folder("bench") as folder:
        for rows in ROWS:
            with (folder / "names.csv").open("w") as file:
                print("key,name", file=file)
                for number in range(rows):
                    print(f"site/assets/{number:09}.css,Report {number}.pdf", file=file)
            # The policy selects a part, so that the run is mostly the table's own work.
            manifest = server.policy(
                fresh_bucket(OBJECTS, 1), selector={"prefix": "site/assets/00000"}
            )
            manifest["spec"]["rules"] = [RULE]
            usage = objmeta(manifest, "plan", "--keys-from", folder / "names.csv", status=1)
            lines.append([f"{rows:,}", f"{usage.peak_mib:.0f} MiB", f"{usage.cpu_seconds:.1f} s"])
    table(["Rows", "Peak memory", "CPU"], lines)
