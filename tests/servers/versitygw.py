"""A real versitygw, over a folder. It keeps metadata in extended attributes."""

from contextlib import contextmanager

import httpx

from tests.servers.install import versitygw_binary
from tests.servers.processes import LOOPBACK, LoggedProcess, reserved_port, scratch_folder
from tests.servers.s3 import S3Endpoint

_KEYS = {"ROOT_ACCESS_KEY": "versity-root", "ROOT_SECRET_KEY": "versity-secret"}


@contextmanager
def run_versitygw():
    with scratch_folder("versitygw") as folder, reserved_port() as port:
        for name in ("data", "iam", "versions"):
            (folder / name).mkdir()
        url = f"http://{LOOPBACK}:{port}"
        command = [versitygw_binary(), f"--port={LOOPBACK}:{port}", f"--iam-dir={folder / 'iam'}"]
        command += ["posix", f"--versioning-dir={folder / 'versions'}", folder / "data"]
        with LoggedProcess("versitygw", command, folder, _KEYS) as server:
            server.wait_until(lambda: _listens(url))
            yield S3Endpoint(url, *_KEYS.values())


def _listens(url):
    try:
        return bool(httpx.get(url, trust_env=False).status_code)
    except httpx.TransportError:
        return False
