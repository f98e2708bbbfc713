"""A real Ceph: one monitor, one OSD in memory, and the gateway that speaks S3 and Swift."""

import base64
import secrets
import subprocess
import uuid
from contextlib import ExitStack, contextmanager

from tests.servers.install import debian_tool
from tests.servers.processes import (
    LOOPBACK,
    START_TIMEOUT,
    LoggedProcess,
    answers,
    reserved_port,
    scratch_folder,
)
from tests.servers.s3 import S3Endpoint
from tests.servers.swift import TempAuthSwift

KMS_KEY = "test-key"


class Ceph(TempAuthSwift):
    """The S3 and the Swift keys are of one user, so both APIs reach the same buckets."""

    def __init__(self, url, folder):
        super().__init__(url)
        self.auth_url = self.env["ST_AUTH"] = f"{url}/auth/1.0"
        self._folder = folder
        self.s3_env = self.add_user("test").s3_env
        self.guest = self.add_user("guest")  # who has no right that a bucket does not give
        self.env["ST_USER"] = "test:objmeta"
        for name, access in ((self.user, "full"), (self.env["ST_USER"], "readwrite")):
            key = ["--key-type=swift", f"--secret={self.key}", f"--access={access}"]
            self.admin("subuser", "create", "--uid=test", f"--subuser={name}", *key)

    def admin(self, *arguments):
        _run(self._folder, "radosgw-admin", *arguments)

    def add_user(self, name):
        """`tenant$name` makes one in a tenant."""
        access_key, secret_key = secrets.token_hex(10), secrets.token_hex(20)
        keys = [f"--access-key={access_key}", f"--secret={secret_key}"]
        self.admin("user", "create", f"--uid={name}", "--display-name=user", *keys)
        return S3Endpoint(self.url, access_key, secret_key)


@contextmanager
def run_ceph():
    with ExitStack() as stack:
        folder = stack.enter_context(scratch_folder("ceph"))
        port, monitor_port = (stack.enter_context(reserved_port()) for _ in range(2))
        cluster, osd, monitor = uuid.uuid4(), uuid.uuid4(), f"[v2:{LOOPBACK}:{monitor_port}]"
        _write_config(folder, cluster, monitor, port)

        def start(name, *arguments):
            command = [debian_tool(name), "-f", *arguments]
            return stack.enter_context(LoggedProcess(name, command, folder, _environment(folder)))

        _run(folder, "monmaptool", "--create", "--addv", "a", monitor, f"--fsid={cluster}", "map")
        _run(folder, "ceph-mon", "--mkfs", "--id=a", "--monmap=map")
        start("ceph-mon", "--id=a", "--public-addrv", monitor)
        _run(folder, "ceph", "osd", "new", osd)
        _run(folder, "ceph-osd", "--id=0", "--mkfs", f"--osd-uuid={osd}")
        start("ceph-osd", "--id=0")
        ceph = Ceph(f"http://{LOOPBACK}:{port}", folder)
        # The gateway reads its storage classes once, as it starts.
        placement = ["placement", "add", "--placement-id=default-placement"]
        placement += ["--storage-class=STANDARD_IA"]
        ceph.admin("zonegroup", *placement, "--rgw-zonegroup=default")
        ceph.admin("zone", *placement, "--rgw-zone=default", "--data-pool=default.rgw.ia")
        start("radosgw", "--name=client.rgw").wait_until(lambda: answers(ceph.url))
        yield ceph


def _write_config(folder, cluster, monitor, port):
    options = {
        "fsid": cluster,
        "mon_host": monitor,
        **dict.fromkeys(("public_addr", "cluster_addr"), LOOPBACK),
        **dict.fromkeys((f"auth_{of}_required" for of in ("cluster", "service", "client")), "none"),
        "ms_bind_msgr1": False,
        "ms_mon_client_mode": "crc",
        **dict.fromkeys(("run_dir", "crash_dir"), folder),
        **{f"{daemon}_data": folder / daemon for daemon in ("mon", "osd", "rgw")},
        **dict.fromkeys(("admin_socket", "log_file", "mon_cluster_log_file"), ""),
        "mon_data_avail_crit": 1,
        "paxos_propose_interval": 0.05,
        # One copy of everything, on the one OSD.
        "mon_allow_pool_size_one": True,
        **dict.fromkeys(("osd_pool_default_size", "osd_pool_default_min_size"), 1),
        **dict.fromkeys(("osd_pool_default_pg_num", "osd_pool_default_pgp_num"), 4),
        "osd_pool_default_pg_autoscale_mode": "off",
        "osd_crush_chooseleaf_type": 0,
        "osd_objectstore": "memstore",
        "memstore_device_bytes": 4 * 2**30,
        "rgw_frontends": f"beast endpoint={LOOPBACK}:{port}",
        "rgw_thread_pool_size": 32,
        "rgw_crypt_require_ssl": False,
        "rgw_crypt_s3_kms_backend": "testing",
        "rgw_crypt_s3_kms_encryption_keys": f"{KMS_KEY}={base64.b64encode(bytes(32)).decode()}",
    }
    lines = ["[global]", *(f"{name} = {value}" for name, value in options.items())]
    (folder / "ceph.conf").write_text("\n".join(lines) + "\n")
    for daemon in ("mon", "osd", "rgw"):
        (folder / daemon).mkdir()


def _environment(folder):
    return {"CEPH_CONF": str(folder / "ceph.conf"), "HOME": str(folder)}


def _run(folder, name, *arguments):
    result = subprocess.run(
        [debian_tool(name), *map(str, arguments)],
        cwd=folder,
        env=_environment(folder),
        capture_output=True,
        text=True,
        timeout=START_TIMEOUT,
    )
    if result.returncode:
        raise RuntimeError(f"{name} {arguments[0]} failed:\n{result.stderr[-4000:]}")
