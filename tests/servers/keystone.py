"""A real OpenStack Keystone on sqlite, with one project and one test user."""

import uuid
from contextlib import contextmanager

import httpx
from cryptography.fernet import Fernet

from tests.servers.install import server_python
from tests.servers.processes import (
    ENTRYPOINTS,
    LOOPBACK,
    LoggedProcess,
    answers,
    reserved_port,
    scratch_folder,
)

PROJECT = "test"
DOMAIN = "Default"
USER, PASSWORD = "tester", "tester-password"
ADMIN, ADMIN_PASSWORD = "admin", "admin-password"
REGION, UNREACHABLE_REGION = "RegionOne", "Elsewhere"

CONFIG = """
[DEFAULT]
use_stderr = true
[cache]
backend = dogpile.cache.memory
[database]
connection = sqlite:///{folder}/keystone.db
sqlite_synchronous = false
[identity]
password_hash_rounds = 4
[token]
expiration = 86400
[fernet_tokens]
key_repository = {folder}/keys
[fernet_receipts]
key_repository = {folder}/keys
[credential]
key_repository = {folder}/keys
"""


class Keystone:
    def __init__(self, url, folder):
        self.url = url
        self._logins_file = folder / "logins"
        self.password_env = {
            "OS_AUTH_URL": url,
            "OS_USERNAME": USER,
            "OS_PASSWORD": PASSWORD,
            "OS_PROJECT_NAME": PROJECT,
            "OS_USER_DOMAIN_NAME": DOMAIN,
            "OS_PROJECT_DOMAIN_NAME": DOMAIN,
        }
        # How a service's keystonemiddleware logs in to validate tokens.
        self.middleware_options = {
            "auth_type": "password",
            "auth_url": url,
            "interface": "public",
            "username": ADMIN,
            "password": ADMIN_PASSWORD,
            "project_name": PROJECT,
            "user_domain_name": DOMAIN,
            "project_domain_name": DOMAIN,
        }
        self.admin_token = self._log_in(ADMIN, ADMIN_PASSWORD)
        self.project_id = self._find("project", PROJECT)
        self._user_id = self._create("user", name=USER, password=PASSWORD, domain_id="default")
        member = self._find("role", "member")
        self._as_admin("PUT", f"/projects/{self.project_id}/users/{self._user_id}/roles/{member}")
        self._create("region", id=UNREACHABLE_REGION)

    def application_credential_env(self):
        """Creates a credential. Only its owner may, so this is one login of the test user."""
        credential = self._request(
            "POST",
            f"/users/{self._user_id}/application_credentials",
            headers={"X-Auth-Token": self._log_in(USER, PASSWORD)},
            json={"application_credential": {"name": uuid.uuid4().hex}},
        ).json()["application_credential"]
        return {
            "OS_AUTH_URL": self.url,
            "OS_APPLICATION_CREDENTIAL_ID": credential["id"],
            "OS_APPLICATION_CREDENTIAL_SECRET": credential["secret"],
        }

    def revoke(self, token):
        headers = {"X-Auth-Token": self.admin_token, "X-Subject-Token": token}
        self._request("DELETE", "/auth/tokens", headers=headers)

    def logins(self):
        """How many tokens the test user has been issued, by any method."""
        return self._logins_file.read_text().splitlines().count(USER)

    @contextmanager
    def object_store_in_catalog(self, url):
        service = self._create("service", type="object-store", name="swift")
        try:
            with reserved_port() as closed_port:
                roots = {REGION: url, UNREACHABLE_REGION: f"http://{LOOPBACK}:{closed_port}"}
                for region, root in roots.items():
                    for interface in ("public", "internal"):
                        self._create(
                            "endpoint",
                            service_id=service,
                            region_id=region,
                            interface=interface,
                            url=f"{root}/v1/AUTH_%(project_id)s",
                        )
                yield
        finally:
            self._as_admin("DELETE", f"/services/{service}")

    def _log_in(self, name, password):
        user = {"name": name, "password": password, "domain": {"name": DOMAIN}}
        auth = {
            "identity": {"methods": ["password"], "password": {"user": user}},
            "scope": {"project": {"name": PROJECT, "domain": {"name": DOMAIN}}},
        }
        return self._request("POST", "/auth/tokens", json={"auth": auth}).headers["X-Subject-Token"]

    def _create(self, kind, **fields):
        return self._as_admin("POST", f"/{kind}s", json={kind: fields}).json()[kind]["id"]

    def _find(self, kind, name):
        return self._as_admin("GET", f"/{kind}s", params={"name": name}).json()[f"{kind}s"][0]["id"]

    def _as_admin(self, method, path, **options):
        return self._request(method, path, headers={"X-Auth-Token": self.admin_token}, **options)

    def _request(self, method, path, **options):
        response = httpx.request(method, self.url + path, timeout=60, trust_env=False, **options)
        assert response.is_success, f"{method} {path}: {response.status_code} {response.text}"
        return response


@contextmanager
def run_keystone():
    python = server_python("keystone")
    with scratch_folder("keystone") as folder, reserved_port() as port:
        url = f"http://{LOOPBACK}:{port}/v3"
        (folder / "keystone.conf").write_text(CONFIG.format(folder=folder))
        (folder / "keys").mkdir(mode=0o700)
        (folder / "keys" / "0").write_bytes(Fernet.generate_key())
        command = [
            python,
            ENTRYPOINTS / "serve_keystone.py",
            str(port),
            f"--bootstrap-username={ADMIN}",
            f"--bootstrap-password={ADMIN_PASSWORD}",
            f"--bootstrap-project-name={PROJECT}",
            f"--bootstrap-region-id={REGION}",
            f"--bootstrap-public-url={url}",
        ]
        with LoggedProcess("keystone", command, folder) as server:
            server.wait_until(lambda: answers(url))
            yield Keystone(url, folder)
