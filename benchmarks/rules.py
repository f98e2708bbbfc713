"""What conditions cost."""

from collections import defaultdict

from benchmarks.harness import WANTED, apply, fast_server, fresh_bucket, table

OBJECTS, ONE_IN, ROUNDS = 10_000, 10, 5
PLAIN = [
    {"set": {"cacheControl": WANTED}},
    {"match": {"include": ["*.pdf"]}, "set": {"contentDisposition": "attachment"}},
]
CONDITIONAL = [
    {"match": {"unless": {"cacheControl": "*private*"}}, "set": {"cacheControl": WANTED}},
    {"match": {"regex": r"\.pdf$"}, "set": {"contentDisposition": "attachment"}},
]


def main():
    seconds = defaultdict(list)
    with fast_server(0.01) as server:
        for _ in range(ROUNDS):
            for name, rules in {"Two plain rules": PLAIN, "With conditions": CONDITIONAL}.items():
                manifest = server.policy(fresh_bucket(OBJECTS, ONE_IN))
                manifest["spec"]["rules"] = rules
                seconds[name].append(apply(manifest).cpu_seconds)
    least = {name: min(runs) for name, runs in seconds.items()}  # Noise only ever adds.
    first = next(iter(least.values()))
    table(
        ["", "CPU an object", "Against plain rules"],
        [
            [name, f"{cpu / OBJECTS * 1e6:.0f} µs", f"{cpu / first:.2f}x"]
            for name, cpu in least.items()
        ],
    )
