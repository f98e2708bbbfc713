"""The one formula for pauses that grow while something keeps failing."""

import math
import random
from typing import NamedTuple

_MOST_DOUBLINGS = 30  # More would overflow long before it mattered.


class BackOff(NamedTuple):
    """A pause of `first` seconds that doubles with each further failure, up to `longest`."""

    first: float
    longest: float = math.inf
    has_jitter: bool = False  # Jitter keeps many callers that fail together from retrying together.

    def pause(self, failures: int) -> float:
        """The seconds to wait after so many failures in a row. Without any, there is no pause."""
        if failures <= 0:
            return 0.0
        seconds = min(self.first * 2.0 ** min(failures - 1, _MOST_DOUBLINGS), self.longest)
        return seconds * random.uniform(0.5, 1) if self.has_jitter else seconds
