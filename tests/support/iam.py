"""Huawei's IAM, as far as it trades an ID token for keys of the OBS emulator. Needs PyJWT."""

import json
import secrets
import ssl
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import jwt
from aiohttp import web

from objmeta.sandbox.obs import Account, ObsEmulator
from objmeta.sandbox.obs.server import serve_in_thread

Json = dict[str, Any]


@dataclass
class IdentityProvider:
    issuer: str
    client_id: str
    signing_keys: Json  # as pasted from /openid/v1/jwks
    subjects: set[str]  # that a rule maps to a group


@dataclass
class Iam:
    emulator: ObsEmulator
    providers: dict[str, IdentityProvider] = field(default_factory=dict)
    longest_life: float = 24 * 3600
    requests: list[tuple[str, dict[str, str], Json]] = field(default_factory=list)
    unscoped_tokens: set[str] = field(default_factory=set)

    def serve(self, tls: ssl.SSLContext | None = None) -> AbstractContextManager[str]:
        return serve_in_thread(self._handle, lambda host, target: {}, tls)

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        try:
            body = json.loads(await request.read())
            headers = {name.lower(): value for name, value in request.headers.items()}
            self.requests.append((request.path, headers, body))
            if request.method != "POST" or request.content_type != "application/json":
                return _error(400, "Send JSON by POST.")
            if request.path == "/v3.0/OS-AUTH/id-token/tokens":
                return self._log_in(headers["x-idp-id"], body["auth"]["id_token"]["id"])
            if request.path == "/v3.0/OS-CREDENTIAL/securitytokens":
                return self._issue(body["auth"]["identity"])
        except (ValueError, LookupError, TypeError):
            return _error(400, "The request is malformed.")
        return _error(404, "No such call.")

    def _log_in(self, name: str, token: str) -> web.Response:
        if not (provider := self.providers.get(name)):
            return _error(404, "No identity provider has this id.")
        try:
            keys = jwt.PyJWKSet.from_dict(provider.signing_keys)
            key = keys[jwt.get_unverified_header(token)["kid"]]
            claims = jwt.decode(token, key, audience=provider.client_id, issuer=provider.issuer)
        except (jwt.PyJWTError, KeyError):
            return _error(401, "The ID token is not valid.")
        if claims["sub"] not in provider.subjects:
            return _error(403, "No rule maps this user.")
        self.unscoped_tokens.add(unscoped := secrets.token_urlsafe())
        answer = {"token": {"methods": ["mapped"]}}
        return web.json_response(answer, status=201, headers={"X-Subject-Token": unscoped})

    def _issue(self, identity: Json) -> web.Response:
        seconds = identity["token"].get("duration_seconds", 900)
        if identity["methods"] != ["token"] or not 900 <= seconds <= 86400:
            return _error(400, "The method or the duration is wrong.")
        if identity["token"]["id"] not in self.unscoped_tokens:
            return _error(401, "The token is not valid.")
        expiry = self.emulator.now() + timedelta(seconds=min(seconds, self.longest_life))
        access_key = secrets.token_hex(10).upper()
        account = Account(secrets.token_hex(20), secrets.token_urlsafe(64), expires_at=expiry)
        self.emulator.accounts[access_key] = account
        keys = {"access": access_key, "secret": account.secret_key, "securitytoken": account.token}
        keys["expires_at"] = f"{expiry:%Y-%m-%dT%H:%M:%S.%fZ}"
        return web.json_response({"credential": keys}, status=201)


def _error(status: int, message: str) -> web.Response:
    return web.json_response({"error_msg": message, "error_code": "IAM.0001"}, status=status)
