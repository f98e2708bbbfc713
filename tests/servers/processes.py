"""What every launcher needs: a port, a scratch folder and a process that is sure to end."""

import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import httpx

LOOPBACK = "127.0.0.1"
ENTRYPOINTS = Path(__file__).parent / "entrypoints"
START_TIMEOUT = 120


@contextmanager
def reserved_port():
    """A loopback port that refuses connections until a server listens on it.

    Linux lets a server bind beside this idle socket, but gives the port to nobody who asks for
    a free one. So parallel workers cannot collide, even while a server restarts.
    """
    with socket.socket() as placeholder:
        placeholder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        placeholder.bind((LOOPBACK, 0))
        yield placeholder.getsockname()[1]


@contextmanager
def scratch_folder(name, parent=None):
    with tempfile.TemporaryDirectory(prefix=f"objmeta-{name}-", dir=parent) as folder:
        yield Path(folder)


def answers(url, **options):
    """Whether a GET of `url` succeeds."""
    # Verifying is off unless asked for, since loading the public CAs is slow.
    options.setdefault("verify", False)
    try:
        return httpx.get(url, trust_env=False, **options).is_success
    except httpx.TransportError:
        return False


class LoggedProcess:
    """A process that logs to a file, sees none of the caller's environment and dies on exit."""

    def __init__(self, name, command, folder, env=None):
        self.name = name
        self._log_file = folder / f"{name}.log"
        with self._log_file.open("ab") as log:
            self.process = subprocess.Popen(
                command,
                cwd=folder,
                env={"HOME": str(folder), **(env or {})},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
            )

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()

    def log(self):
        """Standard output and standard error so far."""
        return self._log_file.read_text(errors="replace")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def wait_until(self, is_ready):
        deadline = time.monotonic() + START_TIMEOUT
        while not is_ready():
            if self.process.poll() is not None:
                raise self._failure(f"exited with code {self.process.returncode}")
            if time.monotonic() > deadline:
                raise self._failure(f"was not ready after {START_TIMEOUT} s")
            time.sleep(0.05)

    def _failure(self, what_happened):
        return RuntimeError(f"{self.name} {what_happened}; its log ends:\n{self.log()[-4000:]}")
