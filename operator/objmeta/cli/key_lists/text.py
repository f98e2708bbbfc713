"""Reads a key list's file as lines of text, whatever its encoding, and gzipped or not."""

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
# These binary formats are recognised by their first four bytes, to give a helpful error.
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or an archive",
    b"PAR1": "Parquet",
    b"\xd0\xcf\x11\xe0": "a workbook",
}


class ListError(CommandError):
    """A key list cannot be read, or holds an invalid line."""


class ListFile:
    """A key list's file, or standard input if the path is `-`.

    It can be read more than once, because a pipe is first copied to a temporary file.
    """

    def __init__(self, path: str) -> None:
        self.name = "<stdin>" if path == "-" else path
        self.path = Path(path)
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
        """Returns an error that names this file and the line. Line 0 means the whole file."""
        return ListError(f"{self.name}{f':{line}' if line else ''}: {problem}")

    def lines(self, newline: str) -> Iterator[str]:
        """Yields the lines from the start, with their line endings. `newline` is as for `open`."""
        self._file.seek(0)
        with self._errors():
            stream = cast(Any, gzip.GzipFile(fileobj=self._file) if self.is_gzipped else self._file)
            # The encoding is detected, because PowerShell and Excel save text as UTF-16.
            encoding = json.detect_encoding(stream.peek(4)[:4])
            errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
            text = TextIOWrapper(cast(BufferedReader, stream), encoding, errors, newline)
            total = 0
            try:
                for number, line in enumerate(iter(lambda: text.readline(_MAX_LINE), ""), 1):
                    if len(line) == _MAX_LINE:
                        raise self.error(number, "a line of over 1 MiB; write one key a line")
                    total += len(line)
                    if total > MAX_BYTES:
                        raise self._too_large()
                    yield line
            finally:
                # The wrapper would close the file when collected, and the file is read again.
                if not text.closed:
                    text.detach()

    def _copy(self, pipe: IO[bytes]) -> None:
        """Copies the pipe to the temporary file, and stops early once a limit is exceeded."""
        while self._file.tell() <= MAX_BYTES and (block := pipe.read(_MAX_LINE)):
            self._file.write(block)
            if len(block) == _MAX_LINE and not (b"\n" in block or b"\r" in block):
                return  # `lines` refuses a line this long, so the rest is not needed.

    def _too_large(self) -> ListError:
        return self.error(0, f"is over the limit of {MAX_BYTES >> 30} GiB; split it")

    @contextmanager
    def _errors(self) -> Iterator[None]:
        """Turns the errors of reading, decompressing and decoding into a ListError."""
        try:
            yield
        except (UnicodeError, EOFError, zlib.error, gzip.BadGzipFile):
            raise self.error(0, "is cut off or damaged; save it again, as UTF-8") from None
        except OSError as error:
            raise self.error(0, f"{error.strerror}; check the path of --keys-from") from None
