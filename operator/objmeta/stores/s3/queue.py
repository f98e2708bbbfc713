"""This module is a client for an SQS queue, over its JSON protocol."""

import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import httpx

from objmeta.stores.credentials import Credentials
from objmeta.stores.errors import StoreError, malformed
from objmeta.stores.http.session import RequestLimiter, Session, identifier
from objmeta.stores.http.transport import Transport
from objmeta.stores.s3.signing import auth_for

BATCH = 10
_WAIT_SECONDS = 20
_MAX_REPLY_BYTES = 16 * 2**20
_REGION = re.compile(r"(?:^|\.)sqs(?:-fips)?\.([a-z]+(?:-[a-z]+)+-\d+)\.")


class Message(NamedTuple):
    receipt: str
    body: str


class Queue:
    """Receives and deletes the messages of one SQS queue."""

    def __init__(
        self, url: str, region: str | None, credentials: Credentials, transport: Transport
    ) -> None:
        """`region` is used only if the host in `url` names none."""
        self._url = url
        self._origin = httpx.URL(url).copy_with(path="/")
        in_host = _REGION.search(self._origin.host)
        self._auth = auth_for(credentials, in_host[1] if in_host else region, "sqs")
        self._session = Session(transport, credentials, RequestLimiter())

    async def receive(self) -> list[Message]:
        """Long-polls for up to `BATCH` messages."""
        wanted = {"MaxNumberOfMessages": BATCH, "WaitTimeSeconds": _WAIT_SECONDS}
        answer = await self._call("ReceiveMessage", wanted, "sqs:ReceiveMessage")
        try:
            found = (answer.get("Messages") or ())[:BATCH]
            return [Message(str(each["ReceiptHandle"]), str(each["Body"])) for each in found]
        except (LookupError, TypeError):
            raise malformed("the queue's reply") from None

    async def delete(self, receipts: Sequence[str]) -> None:
        entries = [{"Id": str(n), "ReceiptHandle": receipt} for n, receipt in enumerate(receipts)]
        answer = await self._call("DeleteMessageBatch", {"Entries": entries}, "sqs:DeleteMessage")
        if answer.get("Failed"):  # SQS reports failed entries in a reply with status 200.
            message = "some settled messages were not deleted; raise the visibility timeout"
            raise StoreError("NotDeleted", message)

    async def _call(self, action: str, arguments: dict[str, Any], right: str) -> dict[str, Any]:
        reply = await self._session.send(
            "POST",
            self._origin,
            "/",
            {"content-type": "application/x-amz-json-1.0", "x-amz-target": f"AmazonSQS.{action}"},
            json.dumps({"QueueUrl": self._url, **arguments}).encode(),
            auth=self._auth,
            max_bytes=_MAX_REPLY_BYTES,
            extra_seconds=_WAIT_SECONDS,
        )
        try:
            answer = json.loads(reply.body)
        except (ValueError, RecursionError):
            answer = None
        if reply.ok and isinstance(answer, dict):
            return answer
        if reply.ok:
            raise malformed("the queue's reply")
        kind = str(answer.get("__type", "")) if isinstance(answer, dict) else ""
        code = identifier(re.split("[#.]", kind)[-1]) or f"HTTP{reply.status}"
        advice = f"check queueUrl, and that the credentials have {right}"
        raise StoreError(code, f"the queue answered {code}; {advice}")
