"""The command line."""

import sys

# httpx would import a command line of its own, and with it rich: a tenth of our start-up.
sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
