"""This module turns an error reply of OBS or S3 into the error that says what to do next."""

import html
import re

from objmeta.policy.fields import to_text
from objmeta.stores.errors import (
    BucketError,
    CredentialsError,
    NotFoundError,
    StoreError,
    ThrottledError,
    TransientError,
)
from objmeta.stores.http.session import Reply, error_by_status, identifier

_CODE = re.compile(rb"<Code>([A-Za-z][A-Za-z0-9]{0,63})(?:\.[\w.]*)?</Code>")
_REQUEST_ID = re.compile(rb"<RequestId>([\w-]{1,64})</RequestId>")
_MESSAGE = re.compile(rb"<Message>([^<]{1,4096})")
_BAD_SIGNATURE = re.compile(r"invalid signature|signature (mismatch|does not match)", re.IGNORECASE)
_WRONG_REGION = "the bucket is in another region; correct bucket.endpoint or bucket.region"
_STALE_TOKEN = "the temporary credentials have expired or lack their token; renew them"

# For each error code, this gives the class to raise and the advice to add to the message.
_BY_CODE: dict[str, tuple[type[StoreError], str]] = {
    "InvalidAccessKeyId": (CredentialsError, "the access key is unknown here, or lacks its token"),
    "SignatureDoesNotMatch": (CredentialsError, "check the secret key, and bucket.addressing"),
    "TooManyWrongSignature": (CredentialsError, "check the secret key, then wait a few minutes"),
    "ExpiredToken": (CredentialsError, _STALE_TOKEN),
    "InvalidToken": (CredentialsError, _STALE_TOKEN),
    "InvalidSecurity": (CredentialsError, _STALE_TOKEN),
    "RequestPayerDenied": (CredentialsError, "set bucket.requesterPays: true"),
    "RequestTimeTooSkewed": (BucketError, "this machine's clock is over 15 minutes off; set it"),
    "NoSuchBucket": (BucketError, "check bucket.name, and that the endpoint is its region's"),
    "PermanentRedirect": (BucketError, _WRONG_REGION),
    "AuthorizationHeaderMalformed": (BucketError, _WRONG_REGION),
    "IllegalLocationConstraintException": (BucketError, _WRONG_REGION),
    "VirtualHostDomainRequired": (BucketError, "set bucket.addressing: virtualHost"),
    "InArrearOrInsufficientBalance": (BucketError, "the account is in arrears"),
    "SlowDown": (ThrottledError, "lower limits.requestsPerSecond if this goes on"),
    "InternalError": (TransientError, ""),
    "RequestTimeout": (TransientError, ""),
}


def error_code(reply: Reply, vendor: str) -> str | None:
    """Returns the store's error code, from the body or else from a header, if there is one."""
    if match := _CODE.search(reply.body):
        return match[1].decode()
    header = reply.headers.get(f"{vendor}error-code")
    return header if header and re.fullmatch(r"[A-Za-z][A-Za-z0-9]{0,63}", header) else None


def words_in(reply: Reply) -> str:
    """Returns the store's own error message, or "" if the reply has none."""
    found = _MESSAGE.search(reply.body)
    return html.unescape(to_text(found[1])).strip() if found else ""


def error_for(reply: Reply, vendor: str, action: str) -> StoreError:
    """Returns the error for a failed reply.

    `vendor` is the prefix of the store's headers. `action` is the IAM action that the message asks
    for if access is denied.
    """
    error = _classified(reply, vendor, action)
    error.store_says = words_in(reply) or None
    return error


def _classified(reply: Reply, vendor: str, action: str) -> StoreError:
    code = error_code(reply, vendor)
    in_body = _REQUEST_ID.search(reply.body)
    request_id = identifier(reply.headers.get(f"{vendor}request-id")) or (
        in_body and in_body[1].decode()
    )
    message = f"HTTP {reply.status}" + (f" {code}" if code else "")
    message += f" (request {request_id})" if request_id else ""
    if code == "AccessDenied" and _BAD_SIGNATURE.search(words_in(reply)):
        code = "SignatureDoesNotMatch"
    if code in _BY_CODE and reply.status != 503:
        kind, hint = _BY_CODE[code]
        return kind(code, f"{message}: {hint}" if hint else message)
    if reply.ok:  # A copy that fails after it has begun still answers 200.
        return TransientError(code or "MalformedReply", message)
    if reply.status == 403 and code in (None, "AccessDenied"):
        return StoreError("AccessDenied", f"{message}: the credentials need {action}")
    if reply.status == 404 or reply.headers.get(f"{vendor}delete-marker") == "true":
        deleted = reply.headers.get(f"{vendor}delete-marker") == "true"
        return NotFoundError(
            code or "NoSuchKey", message + (": a delete marker" if deleted else "")
        )
    return error_by_status(reply, code or f"HTTP{reply.status}", message)
