"""The `objmeta` command line: its commands, their options and their output."""

import sys

# httpx imports its own command line, and with it rich, which takes a tenth of our start-up time.
# A None in sys.modules makes that optional import fail at once.
sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
