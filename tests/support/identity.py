"""An issuer of ID tokens, and the IAM stand-in that trusts it."""

import time
from contextlib import contextmanager

import jwt
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support.iam import Iam, IdentityProvider

PROVIDER, AUDIENCE, SUBJECT = "my-cluster", "objmeta", "repo:example/site"


class Issuer:
    url = "https://issuer.example.com"

    def __init__(self):
        self._key = ec.generate_private_key(ec.SECP256R1())
        public = jwt.algorithms.ECAlgorithm.to_jwk(self._key.public_key(), as_dict=True)
        self.keys = {"keys": [public | {"kid": "1"}]}

    def token(self, seconds=600, **claims):
        usual = {"iss": self.url, "aud": [AUDIENCE], "sub": SUBJECT, "exp": time.time() + seconds}
        return jwt.encode(usual | claims, self._key, "ES256", {"kid": "1"})


@contextmanager
def serve_iam(obs, issuer_url, keys, subjects, tls=None):
    iam = Iam(obs.emulator, {PROVIDER: IdentityProvider(issuer_url, AUDIENCE, keys, subjects)})
    with iam.serve(tls) as iam.url:
        yield iam


def secrets_of(iam):
    """Every token and key that has been made or sent."""
    id_tokens = [body["auth"].get("id_token", {}).get("id") for _, _, body in iam.requests]
    accounts = [(n, a.secret_key, a.token) for n, a in iam.emulator.accounts.items() if a.token]
    return {*id_tokens, *iam.unscoped_tokens, *(part for parts in accounts for part in parts)} - {
        None
    }
