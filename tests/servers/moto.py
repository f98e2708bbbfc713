"""moto, an S3 emulator: it models the ACLs, tags, storage classes and locks that Swift lacks."""

from contextlib import contextmanager

from tests.servers.install import server_python
from tests.servers.processes import LOOPBACK, LoggedProcess, answers, reserved_port, scratch_folder
from tests.servers.s3 import S3Endpoint


@contextmanager
def run_moto():
    python = server_python("moto")
    with scratch_folder("moto") as folder, reserved_port() as port:
        url = f"http://{LOOPBACK}:{port}"
        command = [python, "-m", "moto.server", "--host", LOOPBACK, "--port", str(port)]
        with LoggedProcess("moto", command, folder) as server:
            server.wait_until(lambda: answers(url))
            yield S3Endpoint(url, "moto-access-key", "moto-secret-key")
