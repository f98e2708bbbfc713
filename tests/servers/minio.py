"""A real MinIO on one drive."""

import base64
import json
from contextlib import contextmanager

import trustme

from tests.servers.install import conda_store, minio_binary
from tests.servers.processes import LOOPBACK, LoggedProcess, answers, reserved_port, scratch_folder
from tests.servers.s3 import S3Endpoint

KMS_KEY = "test-key"
_ROOT = ("minio-root", "minio-secret")


class Minio(S3Endpoint):
    def limited_to(self, statements):
        """The environment of a caller who has these rights alone."""
        policy = json.dumps({"Version": "2012-10-17", "Statement": statements})
        keys = self.client("sts").assume_role(
            RoleArn="arn:minio:iam:::role/unused", RoleSessionName="test", Policy=policy
        )["Credentials"]
        return self.s3_env | {
            "AWS_ACCESS_KEY_ID": keys["AccessKeyId"],
            "AWS_SECRET_ACCESS_KEY": keys["SecretAccessKey"],
            "AWS_SESSION_TOKEN": keys["SessionToken"],
        }


@contextmanager
def run_minio(compression=False, tls=False, data=None, env=None, old=False):
    """`data` is a folder that outlives the server, to start another on. `old` is 2025.01."""
    with scratch_folder("minio") as folder, reserved_port() as port:
        url = f"{'https' if tls else 'http'}://{LOOPBACK}:{port}"
        settings = {
            "MINIO_ROOT_USER": _ROOT[0],
            "MINIO_ROOT_PASSWORD": _ROOT[1],
            "MINIO_KMS_SECRET_KEY": f"{KMS_KEY}:{base64.b64encode(bytes(32)).decode()}",
            "MINIO_COMPRESSION_ENABLE": "on" if compression else "off",
            **dict.fromkeys(("MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"), "off"),
            **(env or {}),
        }
        binary = conda_store("minio") if old else minio_binary()
        command = [binary, "server", "--quiet", f"--address={LOOPBACK}:{port}"]
        command += [f"--certs-dir={folder}", data or folder / "data"]
        ca_file = _issue_certificate(folder) if tls else None
        with LoggedProcess("minio", command, folder, settings) as server:
            server.wait_until(lambda: answers(f"{url}/minio/health/cluster"))
            yield Minio(url, *_ROOT, ca_file)


def _issue_certificate(folder):
    authority = trustme.CA()
    certificate = authority.issue_cert(LOOPBACK)
    certificate.cert_chain_pems[0].write_to_path(folder / "public.crt")
    certificate.private_key_pem.write_to_path(folder / "private.key")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    return folder / "ca.pem"
