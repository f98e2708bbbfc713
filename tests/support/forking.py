"""Runs objmeta in a fork of a process that has imported it, since that takes half a second.

Each run still has its own process, environment, streams and exit status.
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from importlib import import_module

_PRELOADED = ("main", "passes", "undoing", "doctor", "inspection", "scan.command")


class Forker:
    def __init__(self):
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:  # It ends when ours is closed.
            self.process = subprocess.Popen([sys.executable, "-P", __file__], stdin=theirs)

    def run(self, command, env, stdin):
        reader, writer = os.pipe()
        with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
            request = json.dumps([command, env, os.getcwd()]).encode()
            socket.send_fds(self._socket, [request], [reader, out.fileno(), err.fileno()])
            os.close(reader)
            threading.Thread(target=_feed, args=[writer, stdin or ""], daemon=True).start()
            status = int(self._socket.recv(16))
            out.seek(0)
            err.seek(0)
            return subprocess.CompletedProcess(command, status, out.read(), err.read())


def _feed(descriptor, text):
    with suppress(BrokenPipeError), open(descriptor, "w") as pipe:
        pipe.write(text)


def _serve():
    """Returns in each child."""
    with socket.socket(fileno=os.dup(0)) as parent:
        while True:
            request, streams, *_ = socket.recv_fds(parent, 2**20, 3)
            if not request:
                sys.exit()
            if not (child := os.fork()):
                for number, stream in enumerate(streams):
                    os.dup2(stream, number)
            for stream in streams:
                os.close(stream)
            if not child:
                return json.loads(request)
            parent.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


if __name__ == "__main__":
    import gc

    main, *_ = [import_module(f"objmeta.cli.{name}") for name in _PRELOADED]
    import_module("objmeta.policy.models").Policy.model_rebuild()
    gc.freeze()
    sys.argv, environment, folder = _serve()
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    # Anew, as each remembers whether its file can seek.
    sys.stdin, sys.stdout = open(0, closefd=False), open(1, "w", closefd=False)  # noqa: SIM115
    sys.stderr = open(2, "w", 1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    main.main()
