"""This module trades an ID token for keys, at Huawei's IAM or at the STS of AWS, MinIO or Ceph."""

import json
import re
import time
from datetime import datetime
from typing import Any
from urllib.parse import urlencode

import httpx

from objmeta.policy.models import Identity
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import CredentialsError, StoreError, TransientError, malformed
from objmeta.stores.http.endpoints import EndpointRules
from objmeta.stores.http.session import Reply, RequestLimiter, Session, error_by_status
from objmeta.stores.http.transport import Transport
from objmeta.stores.rest import xml
from objmeta.stores.rest.failures import error_code

_LIFETIME_SECONDS = 3600
# Keys are renewed after this many seconds at most, so that a permission or an account that is
# revoked at the cloud does not linger for hours.
_MAX_SECONDS_IN_USE = 900
_JSON = {"content-type": "application/json;charset=UTF-8"}


async def trade(token: str, identity: Identity, url: str, like: Transport) -> Credentials:
    """Returns temporary keys for the token, from the exchange at `url`.

    The exchange gets connections of its own. They take the trusted CA and the refused networks from
    `like`, but neither a policy's CA nor the list of allowed endpoints applies to them.
    """
    rules = EndpointRules(refused_networks=like.rules.refused_networks)
    async with Transport(rules, trusted_ca=like.trusted_ca) as transport:
        exchange = _Exchange(httpx.URL(url), transport, identity)
        try:
            if identity.role:
                values, expiry = await exchange.at_sts(token)
            else:
                values, expiry = await exchange.at_iam(token)
            expires_at = datetime.fromisoformat(expiry).timestamp()
        except (ValueError, LookupError, TypeError, RecursionError):
            raise malformed("the token exchange's reply") from None
    now = time.time()
    renew_at = now + max(1, min((expires_at - now) / 2, _MAX_SECONDS_IN_USE))
    return Credentials(values, "the exchange's reply", renew_at=renew_at, expires_at=expires_at)


class _Exchange:
    """The client of one exchange. `at_iam` and `at_sts` return the keys and their expiry."""

    def __init__(self, url: httpx.URL, transport: Transport, identity: Identity) -> None:
        self._url = url
        self._session = Session(transport, Credentials({}, "nowhere"), RequestLimiter())
        self._identity = identity

    async def at_iam(self, token: str) -> tuple[dict[str, str], str]:
        provider = self._identity.identity_provider or ""
        advice = (
            f"check that the identity provider {provider} has the token's issuer and signing key, "
            "its audience as client ID, and a rule that maps its subject to a group"
        )
        proof: dict[str, Any] = {"id_token": {"id": token}}
        headers = _JSON | {"x-idp-id": provider}
        reply = await self._post("/v3.0/OS-AUTH/id-token/tokens", headers, _auth(proof), advice)
        unscoped = {"id": reply.headers["x-subject-token"], "duration_seconds": _LIFETIME_SECONDS}
        proof = {"identity": {"methods": ["token"], "token": unscoped}}
        reply = await self._post("/v3.0/OS-CREDENTIAL/securitytokens", _JSON, _auth(proof), advice)
        keys = json.loads(reply.body)["credential"]
        return {
            "OBS_ACCESS_KEY_ID": str(keys["access"]),
            "OBS_SECRET_ACCESS_KEY": str(keys["secret"]),
            "OBS_SECURITY_TOKEN": str(keys["securitytoken"]),
        }, keys["expires_at"]

    async def at_sts(self, token: str) -> tuple[dict[str, str], str]:
        name = re.sub(r"[^\w.-]", "-", f"objmeta-{self._identity.service_account_name}")[:64]
        form = {
            "Action": "AssumeRoleWithWebIdentity",
            "Version": "2011-06-15",
            "RoleArn": self._identity.role,
            "RoleSessionName": name,
            "WebIdentityToken": token,
        }
        advice = (
            f"check that the role {self._identity.role} exists, and trusts the token's issuer, "
            "audience and subject"
        )
        headers = {"content-type": "application/x-www-form-urlencoded"}
        reply = await self._post("/", headers, urlencode(form), advice)
        answer = xml.parse(reply.body, "AssumeRoleWithWebIdentityResponse", "the exchange's reply")
        keys = {part.tag: part.text or "" for part in answer.iterfind("*/Credentials/*")}
        return {
            "AWS_ACCESS_KEY_ID": keys["AccessKeyId"],
            "AWS_SECRET_ACCESS_KEY": keys["SecretAccessKey"],
            "AWS_SESSION_TOKEN": keys["SessionToken"],
        }, keys["Expiration"]

    async def _post(self, path: str, headers: dict[str, str], body: str, advice: str) -> Reply:
        target = self._url.path.rstrip("/") + path
        try:
            reply = await self._session.send("POST", self._url, target, headers, body.encode())
        except StoreError as error:
            cause = error.message
            # This error's own advice applies to a bucket, and not to an exchange.
            if error.reason == "UntrustedCertificate":
                cause = "its certificate is not trusted; a private CA goes in trustedCA"
            raise _failed(type(error), cause) from None
        if reply.ok:
            return reply
        code = error_code(reply, "x-amz-")
        answer = f"HTTP {reply.status}" + (f" {code}" if code else "")
        is_transient = code in ("IDPCommunicationError", "Throttling")
        if is_transient or isinstance(error_by_status(reply, "", ""), TransientError):
            raise _failed(TransientError, answer)
        raise CredentialsError("IdentityRefused", f"the token exchange answered {answer}; {advice}")


def _auth(proof: dict[str, Any]) -> str:
    return json.dumps({"auth": proof})


def _failed(kind: type[StoreError], cause: str) -> StoreError:
    return kind("ExchangeFailed", f"the token exchange failed: {cause}")
