"""python -m benchmarks [NAME ...]: prints the tables of docs/performance.md."""

import os
import platform
import sys
from importlib import import_module

NAMES = (
    "speed",
    "rules",
    "scale",
    "plans",
    "tables",
    "listing",
    "cluster",
    "restart",
    "crowd",
    "notifications",
    "edge",
    "s3_tools",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")
print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}")
for name in sys.argv[1:] or NAMES:
    print(f"\n## {name}\n", flush=True)
    import_module(f"benchmarks.{name}").main()
