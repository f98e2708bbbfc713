"""A list's file as text, however it was saved."""

import gzip
import json
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader, TextIOWrapper
from pathlib import Path
from typing import IO, Any, cast

from objmeta.cli.failure import CommandError

MAX_BYTES = 4 * 2**30
_MAX_LINE = 2**20
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or an archive",
    b"PAR1": "Parquet",
    b"\xd0\xcf\x11\xe0": "a workbook",
}


class ListError(CommandError):
    pass


class ListFile:
    """It can be read more than once, even from a pipe."""

    def __init__(self, path: str) -> None:
        self.name, self.path = "<stdin>" if path == "-" else path, Path(path)
        with self._errors():
            if path != "-" and self.path.is_file():
                self._file: IO[bytes] = self.path.open("rb")
            else:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                with sys.stdin.buffer if path == "-" else self.path.open("rb") as pipe:
                    self._copy(pipe)
            if self._file.seek(0, 2) > MAX_BYTES:
                raise self._too_large()
            self._file.seek(0)
            start = self._file.read(4)
        if kind := _NOT_TEXT.get(start):
            raise self.error(0, f"is {kind}; save it as CSV in UTF-8")
        self.is_gzipped = start.startswith(b"\x1f\x8b")

    def close(self) -> None:
        self._file.close()

    def error(self, line: int, problem: str) -> ListError:
        return ListError(f"{self.name}{f':{line}' if line else ''}: {problem}")

    def lines(self, newline: str) -> Iterator[str]:
        """With their ends. `newline` is as for `open`."""
        self._file.seek(0)
        with self._errors():
            stream = cast(Any, gzip.GzipFile(fileobj=self._file) if self.is_gzipped else self._file)
            encoding = json.detect_encoding(stream.peek(4)[:4])  # PowerShell and Excel save UTF-16.
            errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
            text, total = TextIOWrapper(cast(BufferedReader, stream), encoding, errors, newline), 0
            try:
                for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE), ""), 1):
                    if len(line) == _MAX_LINE:
                        raise self.error(number, "a line of over 1 MiB; write one key a line")
                    if (total := total + len(line)) > MAX_BYTES:
                        raise self._too_large()
                    yield line
            finally:
                if not text.closed:
                    text.detach()

    def _copy(self, pipe: IO[bytes]) -> None:
        while self._file.tell() <= MAX_BYTES and (block := pipe.read(_MAX_LINE)):
            self._file.write(block)
            if len(block) == _MAX_LINE and not (b"\n" in block or b"\r" in block):
                return  # That line will be refused, so nothing more is needed.

    def _too_large(self) -> ListError:
        return self.error(0, f"is over the limit of {MAX_BYTES >> 30} GiB; split it")

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (UnicodeError, EOFError, zlib.error, gzip.BadGzipFile):
            raise self.error(0, "is cut off or damaged; save it again, as UTF-8") from None
        except OSError as error:
            raise self.error(0, f"{error.strerror}; check the path of --keys-from") from None
