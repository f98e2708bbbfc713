"""Makes a pod's process see what it would in a container. Python runs this file as it starts."""

import json
import os
import pwd
from pathlib import Path
from urllib.parse import urlsplit


def _no_such_user(uid):
    raise KeyError(f"getpwuid(): uid not found: {uid}")


def _mount_service_account(kubeconfig):
    """In place of the kubeconfig, and of a volume under /var/run/secrets."""
    from kubernetes.aio.config import incluster_config

    server = urlsplit(json.loads(kubeconfig.read_text())["clusters"][0]["cluster"]["server"])
    os.environ["KUBERNETES_SERVICE_HOST"] = server.hostname
    os.environ["KUBERNETES_SERVICE_PORT"] = str(server.port or 443)
    incluster_config.SERVICE_TOKEN_FILENAME = str(kubeconfig.with_name("token"))
    incluster_config.SERVICE_CERT_FILENAME = str(kubeconfig.with_name("ca.crt"))


pwd.getpwuid = _no_such_user  # The image's user is a bare number.
if "KUBECONFIG" in os.environ:
    _mount_service_account(Path(os.environ.pop("KUBECONFIG")))
