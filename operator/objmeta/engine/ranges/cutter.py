"""The ranges of a Job's pods."""

_SAMPLES = 2048


class Cutter:
    """Divides the keys that it is shown, in order, into parts of about equal size."""

    def __init__(self) -> None:
        self._samples: list[str] = []
        self._stride, self._since = 1, 0

    def add(self, key: str) -> None:
        self._since += 1
        if self._since >= self._stride and key.isprintable():
            self._samples.append(key)
            self._since = 0
            if len(self._samples) == _SAMPLES:
                self._samples, self._stride = self._samples[1::2], 2 * self._stride

    def cuts(self, parts: int) -> list[str]:
        """The last key of each part but the last. Empty if the keys are too few."""
        samples = self._samples if len(self._samples) >= parts else ()
        return [samples[len(samples) * n // parts - 1] for n in range(1, parts) if samples]
