"""A stand-in for an edge and for each vendor's API, with the limits that the vendors document.

Signatures are judged by the vendors' own signers.
"""

import json
import re
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.etree.ElementTree import fromstring

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from huaweicloudsdkcore.auth.credentials import GlobalCredentials
from huaweicloudsdkcore.sdk_request import SdkRequest
from huaweicloudsdkcore.signer.signer import Signer

from tests.servers.processes import LOOPBACK
from tests.support.manifests import secret
from tests.support.obs import OBS_ENV

TOKEN = "the-cdns-own-token"
AWS_KEYS = {"AWS_ACCESS_KEY_ID": "AKIDCDN", "AWS_SECRET_ACCESS_KEY": "cloudfront-secret"}
SECRET = secret({"cdnToken": TOKEN, "password": "not-for-the-cdn", **AWS_KEYS}, "cdn")
PROVIDERS = ("http", "huawei", "cloudfront", "cloudflare")


class Seen(NamedTuple):
    method: str
    target: str
    headers: dict
    body: bytes


class RefusalError(Exception):
    pass


def demand(holds, status, code):
    if not holds:
        raise RefusalError(status, code)


class Cdn:
    """Its copies never expire, and it matches them byte for byte."""

    def __init__(self, bucket, url):
        self.bucket, self.url = bucket, url
        self.copies, self.requests, self.purged = {}, [], []
        self.intercept = lambda seen: None  # may give a status, headers and a body
        self.ignores_purges, self.fails_tasks = False, False
        self.quota = {"file_refresh": 2000, "dir_refresh": 100}
        self._tasks, self._invalidated = {}, []

    def spec(self, provider="http", **more):
        entry = {"provider": provider, "url": f"{self.url}/"}
        entry |= {} if provider == "http" else {"endpoint": self.url}
        entry |= {} if provider == "huawei" else {"secretRef": {"name": "cdn"}}
        entry |= {"id": "E2EXAMPLE"} if provider.startswith("cloudf") else {}
        return {"cdn": [entry | more]}

    def read(self, path):
        if path not in self.copies:
            key = unquote(path[1:]) + "index.html" * path.endswith("/")
            if not (stored := self.bucket.get(key)):
                return None
            custom = {f"x-amz-meta-{name}": value for name, value in stored.metadata.items()}
            self.copies[path] = stored.headers | custom | {"etag": f'"{stored.etag}"'}
        return self.copies[path]

    def calls(self):
        return [seen for seen in self.requests if seen.method in ("POST", "PURGE")]

    def answer(self, seen):
        self.requests.append(seen)
        if intercepted := self.intercept(seen):
            return intercepted
        if seen.method == "HEAD":
            return (200, copy, b"") if (copy := self.read(seen.target)) else (404, {}, b"")
        serve, render = self._http, lambda code: b""
        if seen.target.startswith("/v1.0/") and seen.method != "PURGE":
            serve, render = self._huawei, lambda code: _json(error={"error_code": code})
        elif seen.target.startswith("/2020-05-31/"):
            serve, render = self._cloudfront, lambda code: f"<Error><Code>{code}</Code>".encode()
        elif seen.target.startswith("/client/"):
            serve, render = self._cloudflare, lambda c: _json(success=False, errors=[{"code": c}])
        try:
            return serve(seen)
        except RefusalError as refusal:
            return refusal.args[0], {}, render(refusal.args[1])

    def _drop(self, path, is_prefix=False):
        self.purged.append(path + "*" * is_prefix)
        for each in [] if self.ignores_purges else list(self.copies):
            if each == path or (is_prefix and each.startswith(path)):
                self.copies.pop(each, None)

    def _http(self, seen):
        shown = (seen.headers.get("authorization"), seen.headers.get("fastly-key"))
        demand(shown in ((f"Bearer {TOKEN}", None), (None, TOKEN)), 403, "")
        self._drop(seen.target)
        return 200, {}, b""

    def _cloudflare(self, seen):
        demand(seen.headers["authorization"] == f"Bearer {TOKEN}", 403, 10000)
        demand(seen.target == "/client/v4/zones/E2EXAMPLE/purge_cache", 404, 7003)
        ((kind, urls),) = json.loads(seen.body).items()
        demand(0 < len(urls) <= 100, 400, 1015)
        start = {"files": self.url, "prefixes": self.url.removeprefix("http://")}[kind]
        demand(all(url.startswith(f"{start}/") for url in urls), 400, 1012)
        for url in urls:
            self._drop(url.removeprefix(start), kind == "prefixes")
        return 200, {}, _json(success=True, errors=[], messages=[], result={"id": "1"})

    def _huawei(self, seen):
        demand(seen.headers["authorization"] == huawei_signature(seen), 401, "APIGW.0301")
        path = urlsplit(seen.target).path
        if path == "/v1.0/cdn/quota":
            quotas = [{"type": t, "quota_limit": n, "used": 0} for t, n in self.quota.items()]
            return 200, {}, _json(quotas=quotas)
        if found := re.fullmatch(r"/v1.0/cdn/historytasks/(\d+)/detail", path):
            if self.fails_tasks:
                return 200, {}, _json(status="task_done", failed=1)
            return 200, {}, _json(status="task_done" if self._work(found[1]) else "task_inprocess")
        demand(path == "/v1.0/cdn/content/refresh-tasks", 404, "APIGW.0101")
        task = json.loads(seen.body)["refresh_task"]
        urls, is_folder = task["urls"], task["type"] == "directory"
        demand(0 < len(urls) <= (100 if is_folder else 1000), 400, "CDN.0001")
        demand(all(u.startswith(self.url) and " " not in u for u in urls), 400, "CDN.0001")
        demand(not is_folder or all(url.endswith("/") for url in urls), 400, "CDN.0001")
        quota = "dir_refresh" if is_folder else "file_refresh"
        demand(self.quota[quota] >= len(urls), 200, "CDN.0120")
        self.quota[quota] -= len(urls)
        paths = [(url.removeprefix(self.url), is_folder) for url in urls]
        return 200, {}, _json(refresh_task=self._begin(paths if task["mode"] == "all" else []))

    def _cloudfront(self, seen):
        demand(seen.headers["authorization"] == aws_signature(seen), 403, "SignatureDoesNotMatch")
        found = re.fullmatch(r"/2020-05-31/distribution/(\w+)/invalidation/?(\d*)", seen.target)
        demand(found[1] == "E2EXAMPLE", 404, "NoSuchDistribution")
        if task := found[2]:
            return 200, {}, _invalidation(task, "Completed" if self._work(task) else "InProgress")
        batch = fromstring(seen.body)
        paths = [each.text for each in batch.iterfind(".//{*}Path")]
        demand(int(batch.findtext(".//{*}Quantity")) == len(paths), 400, "InconsistentQuantities")
        is_valid = re.compile(r"/[A-Za-z0-9%/!$&'()*+,:;=@._-]{0,3999}").fullmatch
        demand(all(map(is_valid, paths)), 400, "InvalidArgument")
        for is_counted, a_second in ((bool, 150), (lambda path: path.endswith("*"), 1)):
            # A bucket of a second's worth, which refills steadily.
            level, last = 0, 0
            for at, earlier in [*self._invalidated, (time.monotonic(), paths)]:
                level = max(0, level - (at - last) * a_second) + sum(map(is_counted, earlier))
                last = at
            demand(level <= a_second, 400, "TooManyInvalidationsInProgress")
        self._invalidated.append((time.monotonic(), paths))
        task = self._begin([(path.removesuffix("*"), path.endswith("*")) for path in paths])
        return 201, {}, _invalidation(task, "InProgress")

    def _begin(self, paths):
        self._tasks[name := str(len(self._tasks) + 1)] = [paths, False]
        return name

    def _work(self, name):
        """A task takes effect between the first look at it and the second."""
        paths, was_looked_at = self._tasks[name]
        self._tasks[name] = [[] if was_looked_at else paths, True]
        for path in paths if was_looked_at else ():
            self._drop(*path)
        return was_looked_at


def _json(**members):
    return json.dumps(members).encode()


def _invalidation(task, status):
    return f"<Invalidation><Id>{task}</Id><Status>{status}</Status></Invalidation>".encode()


def _signed_headers(seen):
    names = re.search(r"SignedHeaders=([^,]+)", seen.headers["authorization"])[1].split(";")
    assert "host" in names
    return {name: seen.headers[name] for name in names}


def huawei_signature(seen):
    url, headers = urlsplit(seen.target), _signed_headers(seen)
    headers = {name.title(): value for name, value in headers.items()}
    request = SdkRequest(
        seen.method, "http", headers["Host"], url.path, "", parse_qsl(url.query), headers, seen.body
    )
    return Signer(GlobalCredentials(*OBS_ENV.values())).sign(request).header_params["Authorization"]


def aws_signature(seen):
    headers = _signed_headers(seen)
    request = AWSRequest(seen.method, f"http://{headers['host']}{seen.target}", headers, seen.body)
    request.context["timestamp"] = headers["x-amz-date"]
    auth = SigV4Auth(Credentials(*AWS_KEYS.values()), "cloudfront", "us-east-1")
    text = auth.string_to_sign(request, auth.canonical_request(request))
    auth._inject_signature_to_request(request, auth.signature(text, request))
    return request.headers["Authorization"]


@contextmanager
def run_cdn(bucket):
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def serve(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            headers = {name.lower(): value for name, value in self.headers.items()}
            target = self.requestline.split()[1]
            status, shown, content = cdn.answer(Seen(self.command, target, headers, body))
            lines = {"content-type": "application/json"} | shown | {"content-length": len(content)}
            head = "".join(f"{name}: {value}\r\n" for name, value in lines.items())
            self.wfile.write(f"HTTP/1.1 {status} -\r\n{head}\r\n".encode() + content)

        do_HEAD = do_GET = do_POST = do_PURGE = serve  # noqa: N815

    class Server(ThreadingHTTPServer):
        request_queue_size = 128

        def handle_error(self, *_):
            """A client that was killed."""

    with Server((LOOPBACK, 0), Handler) as server:
        cdn = Cdn(bucket, f"http://{LOOPBACK}:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield cdn
        finally:
            server.shutdown()
