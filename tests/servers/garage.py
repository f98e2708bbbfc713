"""A real Garage on one node."""

import subprocess
from contextlib import contextmanager

from tests.servers.install import conda_store
from tests.servers.processes import LOOPBACK, LoggedProcess, reserved_port, scratch_folder
from tests.servers.s3 import S3Endpoint

_KEYS = ("GK" + "1" * 24, "2" * 64)
_CONFIG = """
metadata_dir = "meta"
data_dir = "data"
db_engine = "sqlite"
replication_factor = 1
rpc_bind_addr = "{host}:{rpc}"
rpc_public_addr = "{host}:{rpc}"
rpc_secret = "{secret}"

[s3_api]
s3_region = "us-east-1"
api_bind_addr = "{host}:{port}"
"""


@contextmanager
def run_garage():
    with scratch_folder("garage") as folder, reserved_port() as port, reserved_port() as rpc:
        config = _CONFIG.format(host=LOOPBACK, port=port, rpc=rpc, secret="3" * 64)
        (folder / "garage.toml").write_text(config)
        garage = [conda_store("garage"), "--config=garage.toml"]

        def admin(*arguments, check=True):
            command = [*garage, *arguments]
            return subprocess.run(command, cwd=folder, env={}, capture_output=True, check=check)

        with LoggedProcess("garage", [*garage, "server"], folder, {"RUST_LOG": "warn"}) as server:
            server.wait_until(lambda: admin("status", check=False).returncode == 0)
            node = admin("node", "id", "--quiet").stdout.partition(b"@")[0]
            admin("layout", "assign", "--zone=test", "--capacity=1G", node)
            admin("layout", "apply", "--version=1")
            admin("key", "import", "--yes", *_KEYS)
            admin("key", "allow", "--create-bucket", _KEYS[0])
            yield S3Endpoint(f"http://{LOOPBACK}:{port}", *_KEYS)
