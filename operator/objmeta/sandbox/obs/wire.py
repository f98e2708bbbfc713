"""Formats the emulator's XML replies, errors and dates as OBS sends them."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from email.utils import format_datetime

from aiohttp import web

NAMESPACE = "http://obs.myhwclouds.com/doc/2015-06-30/"

_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"}
_NEEDS_ESCAPE = re.compile(r'[&<>"\x00-\x1f\x7f]')


class ObsError(Exception):
    """A refusal, sent to the client as an error document."""

    def __init__(
        self, status: int, code: str, message: str, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.headers = dict(headers or {})


def http_date(moment: datetime) -> str:
    return format_datetime(moment.astimezone(UTC), usegmt=True)


def leaf(name: str, value: object) -> str:
    """Returns an XML element that holds the value as escaped text.

    Control characters become numeric references, most of which XML 1.0 parsers reject: that is
    the hazard encoding-type=url exists for, and the reason no XML library is used here.
    """
    text = _NEEDS_ESCAPE.sub(lambda m: _ENTITIES.get(m[0], f"&#x{ord(m[0]):x};"), str(value))
    return branch(name, text)


def branch(name: str, *children: str) -> str:
    """Returns an XML element around its children, which must already be XML."""
    return f"<{name}>{''.join(children)}</{name}>"


def xml_response(root: str, *children: str) -> web.Response:
    return _document(200, f'<{root} xmlns="{NAMESPACE}">{"".join(children)}</{root}>')


def error_response(error: ObsError, resource: str, request_id: str) -> web.Response:
    xml = branch(
        "Error",
        leaf("Code", error.code),
        leaf("Message", error),
        leaf("Resource", resource),
        leaf("RequestId", request_id),
        leaf("HostId", "emulator"),
    )
    response = _document(error.status, xml)
    response.headers.update({"x-obs-error-code": error.code, **error.headers})
    return response


def _document(status: int, xml: str) -> web.Response:
    text = f'<?xml version="1.0" encoding="UTF-8" standalone="yes"?>{xml}'
    body = text.encode(errors="replace")
    return web.Response(status=status, body=body, content_type="application/xml")
