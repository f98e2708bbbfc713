"""A real `rclone serve s3`, over a folder."""

import os
from contextlib import contextmanager

from tests.servers.install import conda_store
from tests.servers.processes import LOOPBACK, LoggedProcess, reserved_port, scratch_folder
from tests.servers.s3 import S3Endpoint

_KEYS = ("rclone-root", "rclone-secret")


@contextmanager
def run_rclone():
    with scratch_folder("rclone") as folder, reserved_port() as port:
        (folder / "data").mkdir()
        command = [conda_store("rclone"), "serve", "s3", f"--config={os.devnull}"]
        command += [f"--addr={LOOPBACK}:{port}", f"--auth-key={','.join(_KEYS)}", folder / "data"]
        with LoggedProcess("rclone", command, folder) as server:
            server.wait_until(lambda: "Starting s3 server" in server.log())
            yield S3Endpoint(f"http://{LOOPBACK}:{port}", *_KEYS)
