"""Gets store keys for a policy's ServiceAccount, by exchanging a token of that account.

The administrator must have configured the exchange, and the policy's namespace must have given the
grant: the operator's right to create tokens for that ServiceAccount.
"""

import time
from collections.abc import Sequence
from functools import partial

from objmeta.controller.credentials.secrets import FRESH_FOR, POLL_EVERY
from objmeta.controller.kube import Json, Kube, KubeError
from objmeta.policy.models import Identity, Policy
from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import AbsentCredentialsError, StoreError, TransientError
from objmeta.stores.http.transport import Transport
from objmeta.stores.identity.exchanges import TokenExchange, exchange_for
from objmeta.stores.identity.renewing import Renewing
from objmeta.stores.identity.trading import trade
from objmeta.stores.recent import Recent

TOKEN_SECONDS = 3600
_GRANTED = "granted"

# Keys are cached by namespace, identity and exchange.
_Inputs = tuple[str, Identity, TokenExchange]


class Identities:
    """Caches and renews the keys of ServiceAccounts, and checks that their grants still hold."""

    def __init__(self, exchanges: Sequence[TokenExchange] = ()) -> None:
        self.exchanges = exchanges
        self._keys: dict[_Inputs, Renewing] = {}
        self._grants: Recent[str | None] = Recent(FRESH_FOR)

    async def keys(self, kube: Kube, transport: Transport, policy: Policy) -> Credentials:
        """Returns the policy's keys, marked for renewal when the grant must be checked again."""
        inputs = self._inputs(policy)
        await self.require_grant(kube, policy)
        if inputs not in self._keys:
            self._keys = {name: kept for name, kept in self._keys.items() if not kept.is_spent}
            self._keys[inputs] = Renewing(partial(_fetch, kube, transport, *inputs))
        return (await self._keys[inputs]()).due_by(time.time() + POLL_EVERY)

    def forget(self, policy: Policy) -> None:
        """Drops the policy's cached keys, for when the store refuses them."""
        namespace = policy.metadata.namespace
        identity = policy.spec.bucket.identity
        self._keys = {n: kept for n, kept in self._keys.items() if n[:2] != (namespace, identity)}

    async def grant(self, kube: Kube, policy: Policy, *, afresh: bool = False) -> str | None:
        """Returns whether the operator may create tokens for the policy's ServiceAccount.

        The text is empty if it may not, and the result is None if the API server does not say.
        """
        namespace, account = _account_of(policy)
        review_grant = partial(_review_grant, kube, namespace, account)
        return await self._grants.get(f"{namespace}/{account}", review_grant, afresh=afresh)

    async def require_grant(self, kube: Kube, policy: Policy, *, afresh: bool = False) -> None:
        """Raises StoreError unless the API server confirms the grant."""
        grant = await self.grant(kube, policy, afresh=afresh)
        if grant is None:
            raise TransientError("TokenUnavailable", "the API server does not say what is granted")
        if not grant:
            raise await _not_granted(kube, *_account_of(policy))

    def _inputs(self, policy: Policy) -> _Inputs:
        bucket = policy.spec.bucket
        namespace = policy.metadata.namespace
        assert bucket.identity
        assert namespace
        return namespace, bucket.identity, exchange_for(self.exchanges, bucket)


def _account_of(policy: Policy) -> tuple[str, str]:
    assert policy.metadata.namespace
    assert policy.spec.bucket.identity
    return policy.metadata.namespace, policy.spec.bucket.identity.service_account_name


async def _fetch(
    kube: Kube, transport: Transport, namespace: str, identity: Identity, exchange: TokenExchange
) -> Credentials:
    """Requests a token for the ServiceAccount, and exchanges it for store keys."""
    account = identity.service_account_name
    wanted = {"audiences": [exchange.audience], "expirationSeconds": TOKEN_SECONDS}
    try:
        answer = await kube.create(
            f"/api/v1/namespaces/{namespace}/serviceaccounts/{account}/token",
            _request("authentication.k8s.io/v1", "TokenRequest") | {"spec": wanted},
        )
    except KubeError as error:
        if error.status == 403:
            raise await _not_granted(kube, namespace, account) from None
        if error.status == 404:
            message = f"there is no ServiceAccount {account} in this namespace; create it"
            raise AbsentCredentialsError("ServiceAccountNotFound", message) from None
        raise TransientError("TokenUnavailable", f"cannot get a token: {error}") from None
    try:
        return await trade(answer["status"]["token"], identity, exchange.url, transport)
    except StoreError as error:
        if error.reason != "IdentityRefused":
            raise
        claims = (
            f"audience {exchange.audience}, subject system:serviceaccount:{namespace}:{account}"
        )
        raise type(error)(error.reason, f"{error.message} ({claims})") from None


async def _review_grant(kube: Kube, namespace: str, account: str) -> str | None:
    """Asks the API server whether the grant holds.

    Without this check, cached keys and the pods of a Job would outlast the grant.
    """
    wanted = {"namespace": namespace, "name": account, "verb": "create"}
    wanted |= {"resource": "serviceaccounts", "subresource": "token"}
    review = _request("authorization.k8s.io/v1", "SelfSubjectAccessReview")
    try:
        answer = await kube.create(
            "/apis/authorization.k8s.io/v1/selfsubjectaccessreviews",
            review | {"spec": {"resourceAttributes": wanted}},
        )
    except KubeError as error:
        return None if error.is_transient else ""
    return _GRANTED if answer["status"].get("allowed") else ""


async def _not_granted(kube: Kube, namespace: str, account: str) -> StoreError:
    """Returns the error for a missing grant, with the commands that give it."""
    try:
        answer = await kube.create(
            "/apis/authentication.k8s.io/v1/selfsubjectreviews",
            _request("authentication.k8s.io/v1", "SelfSubjectReview"),
        )
        user = answer["status"]["userInfo"]["username"]
    except KubeError:
        user = "system:serviceaccount:OPERATOR_NAMESPACE:OPERATOR_ACCOUNT"
    role = f"objmeta-token-{account}"
    return AbsentCredentialsError(
        "TokenNotGranted",
        f"this namespace does not let the operator use the ServiceAccount {account}; to allow it: "
        f"kubectl -n {namespace} create role {role} --verb=create "
        f"--resource=serviceaccounts/token --resource-name={account} && "
        f"kubectl -n {namespace} create rolebinding {role} --role={role} --user={user}",
    )


def _request(api_version: str, kind: str) -> Json:
    return {"apiVersion": api_version, "kind": kind}
