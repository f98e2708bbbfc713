"""A small S3 server that can be told to misbehave, or to act as one that is out of reach."""

import hashlib
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from email.utils import format_datetime
from urllib.parse import quote
from xml.etree.ElementTree import fromstring

from aiohttp import web
from aiohttp.test_utils import RawTestServer

from objmeta.policy.fields import STANDARD_HEADERS
from objmeta.policy.scratch import is_scratch
from tests.support.engine import run_pass
from tests.support.manifests import policy

ENV = {"AWS_ACCESS_KEY_ID": "key", "AWS_SECRET_ACCESS_KEY": "secret"}
EVERYONE = 'uri="http://acs.amazonaws.com/groups/global/AllUsers"'
KEY, CALL = web.RequestKey("key"), web.RequestKey("method and subresource")
PRIVATE = {"full-control": 'id="me"'}
_STORED = (
    *STANDARD_HEADERS.values(),
    "x-amz-meta-",
    "x-amz-storage-class",
    "x-amz-website-redirect-location",
    "x-amz-server-side-encryption",
)


@dataclass
class Stored:
    body: bytes = b"content"
    headers: dict = field(default_factory=dict)
    tags: dict = field(default_factory=dict)
    grants: dict = field(default_factory=lambda: dict(PRIVATE))
    owner: str = "me"
    etag: str = field(default="", compare=False)
    echoed: dict = field(default_factory=dict, compare=False)
    modified: datetime = field(default_factory=lambda: datetime.now(UTC), compare=False)

    def __post_init__(self):
        self.etag = self.etag or hashlib.md5(self.body).hexdigest()
        self.headers = {"content-type": "a/b", "x-amz-storage-class": "STANDARD"} | self.headers


def error(status, code, message=""):
    text = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>"
    return web.Response(status=status, text=text)


class StandIn:
    def __init__(self):
        self.objects = {}
        self.requests = []  # each one's method, key and subresource
        self.spoil = lambda key, copy: copy  # what becomes of each copy
        self.replies_old_etag = False  # to a copy, whatever it has made
        self.intercept = lambda request: None  # may answer in the server's place
        self.shown = {}  # in every HEAD; None hides a header
        self.obeys_conditions = self.may_delete = self.knows_list_type_2 = True
        self.default_class = "STANDARD"
        self.page_size = 1000
        self.host = "127.0.0.1"  # The tests' resolver sends every name there.
        self.has_subresources = True  # else a call for one is taken for a call for the object
        self.defaults = {}  # shown for an object that has no such header
        self.echoes = False  # its tags, and the headers of the request that wrote it
        self.ignored = ()  # headers that a copy leaves as they were
        self.order = str  # of a listing

    def be_aws(self):
        self.host = "s3.eu-west-1.amazonaws.com"

    def copies(self):
        return [key for method, key, _ in self.requests if method == "COPY" and not is_scratch(key)]

    def policy(self, *rules, **spec):
        where = {"provider": "s3", "name": "bucket", "addressing": "path"}
        where["endpoint"] = self.endpoint.replace("127.0.0.1", self.host)
        return policy(where | spec.pop("bucket", {}), *rules, **spec)

    async def run(self, *rules, options=None, **spec):
        return await run_pass(self.policy(*rules, **spec), ENV, **options or {})

    @asynccontextmanager
    async def serving(self):
        server = RawTestServer(self._handle)
        await server.start_server(auto_decompress=False)
        try:
            self.endpoint = str(server.make_url("")).rstrip("/")
            yield self
        finally:
            await server.close()

    async def _handle(self, request):
        key = request[KEY] = request.path.removeprefix("/bucket/")
        part = next((name for name, value in request.query.items() if not value), "")
        part = part if self.has_subresources or not key else ""
        method = "COPY" if "x-amz-copy-source" in request.headers else request.method
        request[CALL] = method, part
        self.requests.append((method, key, part))
        body = await request.read()
        if (answer := self.intercept(request)) is not None:
            return answer
        if key == "/":
            return web.Response(text="<ListAllMyBucketsResult><Owner><ID>me</ID></Owner>")
        if not key:
            return error(404, "NoSuchConfiguration") if part else self._list(request.query)
        if method == "DELETE" and not self.may_delete:
            return error(403, "AccessDenied")
        if (method, part) == ("PUT", ""):
            self.objects[key] = self._as_sent(request, Stored(body))
            return web.Response()
        if method == "COPY":
            key = request.headers["x-amz-copy-source"].removeprefix("/bucket/")
        if key not in self.objects:
            return error(404, "NoSuchKey")
        return getattr(self, f"_{method.lower()}{part and '_'}{part}")(request, key, body)

    def _list(self, query):
        is_second = self.knows_list_type_2 and "list-type" in query
        names = ("continuation-token", "start-after") if is_second else ("marker",)
        after = max(query.get(name, "") for name in names)
        keys = sorted(
            (k for k in self.objects if k.startswith(query.get("prefix", ""))), key=self.order
        )
        keys = [key for key in keys if not after or self.order(key) > self.order(after)]
        page, is_truncated = keys[: self.page_size], len(keys) > self.page_size
        items = "".join(
            f"<Contents><Key>{quote(k)}</Key><Size>{len(self.objects[k].body)}</Size></Contents>"
            for k in page
        )
        if is_truncated and is_second:
            items += f"<NextContinuationToken>{page[-1]}</NextContinuationToken>"
        items += f"<IsTruncated>{is_truncated}</IsTruncated><EncodingType>url</EncodingType>"
        return web.Response(text=f"<ListBucketResult>{items}</ListBucketResult>")

    def _as_sent(self, request, stored):
        sent = {name.lower(): value for name, value in request.headers.items()}
        headers = {name: value for name, value in sent.items() if name.startswith(_STORED)}
        headers.pop("x-amz-server-side-encryption-bucket-key-enabled", None)
        headers.setdefault("x-amz-storage-class", self.default_class)
        echoed = {
            n: v for n, v in sent.items() if n.startswith(("x-amz-date", "x-amz-copy-source"))
        }
        grants = _grants(request) if self.has_subresources else dict(PRIVATE)
        return replace(stored, headers=headers, grants=grants, owner="me", echoed=echoed)

    def _head(self, request, key, _):
        stored = self.objects[key]
        echoes = stored.echoed | {f"x-store-tag-{k}": v for k, v in stored.tags.items()}
        echoes |= {"x-store-caching": stored.headers.get("cache-control")}
        headers = self.defaults | stored.headers | (echoes if self.echoes else {})
        headers |= {
            "etag": f'"{stored.etag}"',
            "content-length": str(len(stored.body)),
            "last-modified": format_datetime(stored.modified, usegmt=True),
        }
        return web.StreamResponse(
            headers={name: value for name, value in (headers | self.shown).items() if value}
        )

    def _get(self, request, key, _):
        stored = self.objects[key]
        headers, body = {"etag": stored.etag}, stored.body[request.http_range]
        if "range" not in request.headers:
            return web.Response(body=body, headers=headers)
        start = request.http_range.start
        headers["content-range"] = f"bytes {start}-{start + len(body) - 1}/{len(stored.body)}"
        return web.Response(status=206, body=body, headers=headers) if body else error(416, "Range")

    def _delete(self, request, key, _):
        del self.objects[key]
        return web.Response(status=204)

    def _copy(self, request, key, _):
        condition = request.headers["x-amz-copy-source-if-match"].strip('"')
        if self.obeys_conditions and condition != self.objects[key].etag:
            return error(412, "PreconditionFailed")
        old, made = self.objects[key].headers, self._as_sent(request, self.objects[key])
        made.headers = {n: v for n, v in made.headers.items() if n not in self.ignored}
        made.headers |= {name: old[name] for name in self.ignored if name in old}
        copy = self.objects[key] = self.spoil(key, made)
        if copy is None:
            del self.objects[key]
        etag = copy.etag if copy and not self.replies_old_etag else condition
        return web.Response(text=f"<CopyObjectResult><ETag>{etag}</ETag></CopyObjectResult>")

    def _get_tagging(self, request, key, _):
        tags = self.objects[key].tags.items()
        items = "".join(f"<Tag><Key>{k}</Key><Value>{v}</Value></Tag>" for k, v in tags)
        return web.Response(text=f"<Tagging><TagSet>{items}</TagSet></Tagging>")

    def _put_tagging(self, request, key, body):
        tags = {tag[0].text: tag[1].text for tag in fromstring(body).iter("Tag")}
        self.objects[key] = replace(self.objects[key], tags=tags)
        return web.Response()

    def _delete_tagging(self, request, key, _):
        self.objects[key] = replace(self.objects[key], tags={})
        return web.Response(status=204)

    def _get_acl(self, request, key, _):
        stored = self.objects[key]
        items = "".join(
            f"<Grant><Grantee><{kind.upper()}>{name.strip(chr(34))}</{kind.upper()}></Grantee>"
            f"<Permission>{permission.upper().replace('-', '_')}</Permission></Grant>"
            for permission, grantee in stored.grants.items()
            for kind, name in [grantee.split("=")]
        )
        acl = (
            f"<Owner><ID>{stored.owner}</ID></Owner><AccessControlList>{items}</AccessControlList>"
        )
        return web.Response(text=f"<AccessControlPolicy>{acl}</AccessControlPolicy>")

    def _put_acl(self, request, key, body):
        grants = {
            grant[1]
            .text.lower()
            .replace("_", "-"): f'{name.tag.split("}")[1].lower()}="{name.text}"'
            for grant in (fromstring(body).iterfind(".//{*}Grant") if body else ())
            for name in grant[0]
        }
        self.objects[key] = replace(self.objects[key], grants=grants or _grants(request))
        return web.Response()


def _grants(request):
    prefix = "x-amz-grant-"
    sent = {
        n.lower().removeprefix(prefix): v for n, v in request.headers.items() if prefix in n.lower()
    }
    return sent or dict(PRIVATE)
