"""A real one-node OpenStack Swift, behind either tempauth and s3api or Keystone."""

import configparser
from contextlib import contextmanager
from pathlib import Path

import swiftclient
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
from tests.servers.s3 import S3Endpoint

# Swift keeps metadata in extended attributes, and those of ext4 cannot hold its full 4096 bytes.
TMPFS = "/dev/shm" if Path("/dev/shm").is_dir() else None

# Swift's defaults, and two headers that only some clusters store.
STORED_HEADERS = (
    "cache-control, content-disposition, content-encoding, content-language, expires, "
    "x-delete-at, x-object-manifest, x-robots-tag, x-static-large-object, x-cluster-note, "
    "access-control-allow-origin"
)


class TempAuthSwift(S3Endpoint):
    user = "test:tester"
    denied_user = "test:nobody"
    key = "testing"

    def __init__(self, url):
        super().__init__(url, self.user, self.key)
        self.auth_url = f"{url}/auth/v1.0"
        self.env = {"ST_AUTH": self.auth_url, "ST_USER": self.user, "ST_KEY": self.key}

    def connect(self):
        # The one retry replaces an expired token.
        return swiftclient.Connection(
            self.auth_url, self.user, self.key, retries=1, starting_backoff=0
        )


class KeystoneSwift:
    def __init__(self, url, keystone):
        self.url = url
        self._keystone = keystone

    def connect(self):
        """Acts as the administrator, so that it does not count as a login of the test user."""
        return swiftclient.Connection(
            preauthurl=f"{self.url}/v1/AUTH_{self._keystone.project_id}",
            preauthtoken=self._keystone.admin_token,
            retries=0,
        )


@contextmanager
def run_swift(keystone=None, token_life=86400):
    """`token_life` is in seconds, and applies to tempauth only."""
    python = server_python("swift")
    with scratch_folder("swift", TMPFS) as folder, reserved_port() as port:
        url = f"http://{LOOPBACK}:{port}"
        auth_filters = _keystone_filters(keystone) if keystone else _tempauth_filters(token_life)
        _write_config(folder, auth_filters)
        command = [python, "-Wignore", ENTRYPOINTS / "serve_swift.py", str(port)]
        with LoggedProcess("swift", command, folder) as server:
            server.wait_until(lambda: answers(f"{url}/healthcheck"))
            if keystone:
                with keystone.object_store_in_catalog(url):
                    yield KeystoneSwift(url, keystone)
            else:
                yield TempAuthSwift(url)


def _tempauth_filters(token_life):
    def user_option(user):
        return "user_" + user.replace(":", "_")

    return {
        "s3api": _component("s3api", min_segment_size=1),
        "tempauth": {
            # With Fernet tokens, each login gets a new token with its full life.
            **_component("tempauth", active_fernet_key_id=1, token_life=token_life),
            "fernet_key_1": Fernet.generate_key().decode(),
            user_option(TempAuthSwift.user): f"{TempAuthSwift.key} .admin",
            user_option(TempAuthSwift.denied_user): TempAuthSwift.key,
        },
    }


def _keystone_filters(keystone):
    return {
        "authtoken": {
            "paste.filter_factory": "keystonemiddleware.auth_token:filter_factory",
            "www_authenticate_uri": keystone.url,
            "delay_auth_decision": True,
            "token_cache_time": -1,  # a revoked token stops working at once
            **keystone.middleware_options,
        },
        "keystoneauth": _component("keystoneauth", operator_roles="member"),
    }


def _write_config(folder, auth_filters):
    filters = {
        "catch_errors": _component("catch_errors"),
        "gatekeeper": _component("gatekeeper"),
        "healthcheck": _component("healthcheck"),
        "listing_formats": _component("listing_formats"),
        **auth_filters,
        "copy": _component("copy"),
        "slo": _component("slo"),
        "dlo": _component("dlo"),
        "versioned_writes": _component(
            "versioned_writes", allow_versioned_writes=True, allow_object_versioning=True
        ),
        "symlink": _component("symlink"),
    }
    config = configparser.ConfigParser(interpolation=None)
    config.read_dict(
        {
            "DEFAULT": {
                "swift_dir": folder,
                "devices": folder,
                "mount_check": False,
                "log_level": "WARNING",
                "log_requests": False,
            },
            "swift-hash": {"swift_hash_path_suffix": "objmeta"},
            "pipeline:main": {"pipeline": " ".join([*filters, "proxy-server"])},
            **{f"filter:{name}": options for name, options in filters.items()},
            # One failed request must not shut the only node out for a minute.
            "app:proxy-server": _component(
                "proxy", account_autocreate=True, error_suppression_interval=0
            ),
            "app:account": _component("account"),
            "app:container": _component("container"),
            "app:object": _component("object", allowed_headers=STORED_HEADERS),
        }
    )
    with (folder / "swift.conf").open("w") as file:
        config.write(file)


def _component(name, **options):
    return {"use": f"egg:swift#{name}", **options}
