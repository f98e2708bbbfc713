"""A real SeaweedFS: master, volume server, filer and S3 gateway in one process."""

import json
from contextlib import ExitStack, contextmanager

import httpx
from botocore.exceptions import ClientError, ReadTimeoutError

from tests.servers.install import conda_store
from tests.servers.processes import LOOPBACK, LoggedProcess, answers, reserved_port, scratch_folder
from tests.servers.s3 import S3Endpoint

_KEYS = ("seaweed-root", "seaweed-secret")
_PARTS = ("s3", "master", "volume", "filer")


class Seaweed(S3Endpoint):
    filer: str  # the URL of its own HTTP API


@contextmanager
def run_seaweedfs():
    with scratch_folder("seaweedfs") as folder, ExitStack() as stack:
        names = [f"{part}.port{grpc}" for part in _PARTS for grpc in ("", ".grpc")]
        ports = {name: stack.enter_context(reserved_port()) for name in names}
        url = {part: f"http://{LOOPBACK}:{ports[f'{part}.port']}" for part in _PARTS}
        identity = {
            "name": "root",
            "credentials": [dict(zip(("accessKey", "secretKey"), _KEYS, strict=True))],
            "actions": ["Admin", "Read", "Write", "List", "Tagging"],
        }
        (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
        options = ports | {
            "dir": folder,
            **dict.fromkeys(("ip", "ip.bind"), LOOPBACK),
            "master.peers": "none",  # Else the first write waits for an election.
            "master.telemetry": "false",
            "master.volumeSizeLimitMB": 1024,
            "volume.max": 2000,  # Each bucket takes volumes of its own.
            "volume.minFreeSpace": 0,
            "s3": "true",
            "s3.config": folder / "s3.json",
            "s3.port.iceberg": 0,
        }
        command = [conda_store("weed"), "server", *(f"-{n}={v}" for n, v in options.items())]
        env = {"WEED_MASTER_VOLUME_GROWTH_COPY_1": "1"}
        with LoggedProcess("seaweedfs", command, folder, env) as server:
            server.wait_until(
                lambda: answers(f"{url['s3']}/healthz") and _has_volumes(url["master"])
            )
            endpoint = Seaweed(url["s3"], *_KEYS)
            endpoint.filer = url["filer"]
            server.wait_until(lambda: _takes_writes(endpoint.s3()))
            yield endpoint


def _has_volumes(master):
    return '"Url"' in httpx.get(f"{master}/dir/status", trust_env=False).text


def _takes_writes(client):
    """The first waits up to 20 seconds for a volume, and may then fail."""
    try:
        if not client.list_buckets()["Buckets"]:
            client.create_bucket(Bucket="first")
        client.put_object(Bucket="first", Key="first", Body=bytes(2**20))
    except (ClientError, ReadTimeoutError):
        return False
    return True
