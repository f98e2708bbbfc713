"""A fresh bucket on each kind of store, filled and read back by that store's own client."""

import contextlib
import secrets
from unittest import mock

from objmeta.policy.fields import STANDARD_HEADERS
from tests.support.manifests import policy

ODD_KEYS = [
    "a b", "a+b", "100%", "a%20b", "what?", "a#b", "a&b=c", "é/漢字/😀", "a//b", "a/../b", "b",
    "../up", "./here", ".", "..", "/lead", "tab\there", "new\nline", "cr\rhere", "ctl\x01",
    " edge ", "<x>&amp;\"'", "back\\slash", "~*;,:@",
]  # fmt: skip
_BOTO_NAMES = {header: field[0].upper() + field[1:] for field, header in STANDARD_HEADERS.items()}


class ObsBucket:
    odd_keys = ODD_KEYS

    def __init__(self, obs):
        self._obs = obs
        self.env, self.policy = obs.env, obs.policy
        self.wrong_env = obs.env | {"OBS_SECRET_ACCESS_KEY": "wrong"}

    def put(self, key, body=b"content", headers=None, metadata=None):
        self._obs.bucket.put(key, body, headers, metadata)

    def get(self, key):
        stored = self._obs.bucket.get(key)
        return stored.body, stored.headers, stored.metadata

    def delete(self, key):
        self._obs.bucket.delete(key)


class SwiftBucket:
    odd_keys = ODD_KEYS

    def __init__(self, swift, env=None, headers=None):
        self.name = f"c-{secrets.token_hex(4)}"
        self.client = swift.connect()
        self.client.put_container(self.name, headers)
        self.env = env or swift.env
        self.wrong_env = self.env | {"ST_KEY": "wrong"}

    def policy(self, *rules, bucket=None, **more):
        where = {"provider": "swift", "name": self.name, "secretRef": {"name": "keys"}}
        return policy(where | (bucket or {}), *rules, **more)

    def put(self, key, body=b"content", headers=None, metadata=None, query=None):
        custom = {f"x-object-meta-{name}": value for name, value in (metadata or {}).items()}
        with _literally():
            self.client.put_object(
                self.name, key, body, headers=(headers or {}) | custom, query_string=query
            )

    def head(self, key, query=None):
        return dict(self.client.head_object(self.name, key, query_string=query))

    def get(self, key):
        with _literally():
            headers, body = self.client.get_object(self.name, key)
        prefix = "x-object-meta-"
        custom = {n.removeprefix(prefix): v for n, v in headers.items() if n.startswith(prefix)}
        return body, {name: headers[name] for name in _BOTO_NAMES if name in headers}, custom

    def delete(self, key):
        self.client.delete_object(self.name, key)


class S3Bucket:
    def __init__(self, server, is_moto=False, **options):
        self.name = f"b-{secrets.token_hex(4)}"
        self.client = server.s3()
        self.client.create_bucket(Bucket=self.name, **options)
        self._endpoint, self.env = server.url, server.s3_env
        # moto takes any signature, and fails on keys with control characters.
        self.wrong_env = self.env | {"AWS_SECRET_ACCESS_KEY": "" if is_moto else "wrong"}
        self.odd_keys = [key for key in ODD_KEYS if key.isprintable() or not is_moto]

    def policy(self, *rules, bucket=None, **more):
        where = {"provider": "s3", "name": self.name, "endpoint": self._endpoint}
        return policy(where | {"secretRef": {"name": "keys"}} | (bucket or {}), *rules, **more)

    def put(self, key, body=b"content", headers=None, metadata=None, **more):
        named = {_BOTO_NAMES[name]: value for name, value in (headers or {}).items()}
        return self.client.put_object(
            Bucket=self.name, Key=key, Body=body, Metadata=metadata or {}, **named, **more
        )

    def call(self, operation, key, **more):
        return getattr(self.client, operation)(Bucket=self.name, Key=key, **more)

    def get(self, key):
        reply = self.call("get_object", key)
        headers = reply["ResponseMetadata"]["HTTPHeaders"]
        standard = {name: headers[name] for name in _BOTO_NAMES if name in headers}
        custom = {name.lower(): value for name, value in reply["Metadata"].items()}
        return reply["Body"].read(), standard, custom

    def delete(self, key):
        self.call("delete_object", key)


@contextlib.contextmanager
def _literally():
    """Keeps swiftclient from resolving `..` in a key, and from decoding `%41` in a value."""
    with (
        mock.patch("urllib3.util.url._remove_path_dot_segments", str),
        mock.patch("swiftclient.client.unquote", lambda text, **_: text),
    ):
        yield
