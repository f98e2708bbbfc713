"""Sends exactly the given headers, which the SDK would re-encode or refuse."""

import http.client
from dataclasses import dataclass
from email.message import Message
from email.utils import formatdate
from urllib.parse import quote, urlencode, urlsplit

from obs.auth import Authentication
from obs.convertor import Adapter

from objmeta.sandbox.obs import ACCESS_KEY, SECRET_KEY


@dataclass
class Reply:
    status: int
    headers: Message
    body: bytes

    @property
    def outcome(self):
        return self.headers.get("x-obs-error-code", self.status)


class Wire:
    """Path-style requests to the bucket "photos", signed by the SDK's signer."""

    def __init__(self, endpoint):
        self.address = urlsplit(endpoint).netloc

    def send(self, method, key="a", query=None, headers=None, body=None, domain=None):
        query = query or {}
        headers = {"Date": formatdate(usegmt=True), **(headers or {})}
        signer = Authentication(ACCESS_KEY, SECRET_KEY, False, Adapter("obs"), domain, bool(domain))
        signed = signer.doAuth(method, "photos", key, query, headers)
        headers = {
            "Authorization": signed["Authorization"],
            "Host": domain or self.address,
        } | headers
        target = ("/" if domain else "/photos/") + quote(key)
        if query:
            target += "?" + urlencode({name: value or "" for name, value in query.items()})
        connection = http.client.HTTPConnection(self.address, timeout=10)
        try:
            connection.request(method, target, body, {k: v.encode() for k, v in headers.items()})
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())
        finally:
            connection.close()

    def head(self, headers=None, **options):
        return self.send("HEAD", headers=headers, **options)

    def edit(self, headers=None, directive="REPLACE_NEW", **query):
        headers = {"x-obs-metadata-directive": directive, **(headers or {})}
        return self.send("PUT", query={"metadata": None, **query}, headers=headers)
