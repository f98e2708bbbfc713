"""The same bucket behind S3's API, where an edit is a copy. It imports nothing of the S3 store."""

from email.utils import format_datetime
from urllib.parse import parse_qs, quote, unquote
from xml.etree.ElementTree import fromstring
from xml.sax.saxutils import escape

_CUSTOM = "x-amz-meta-"
_STANDARD = ("cache-control", "content-", "expires")
_NOT_STORED = ("content-length", "content-md5")
_PRIVATE = (
    "<AccessControlPolicy><Owner><ID>me</ID></Owner><AccessControlList><Grant><Grantee>"
    "<ID>me</ID></Grantee><Permission>FULL_CONTROL</Permission></Grant></AccessControlList>"
    "</AccessControlPolicy>"
)


def is_twin(key):
    return ".objmeta-rehearsal-" in key


class S3Front:
    """Twins have a bucket of their own, so that the tests need not step around them."""

    def __init__(self, bucket, twins, page_size):
        self._bucket, self._twins, self._page_size = bucket, twins, page_size

    def bucket_of(self, key):
        return self._twins if is_twin(key) else self._bucket

    def answer(self, method, target, headers, body):
        path, _, query = target.partition("?")
        key = unquote(path.removeprefix("/bucket").removeprefix("/"))
        arguments = {name: values[0] for name, values in parse_qs(query, True).items()}
        if path == "/":
            return _ok(
                "<ListAllMyBucketsResult><Owner><ID>me</ID></Owner></ListAllMyBucketsResult>"
            )
        if not key:
            is_listing = "list-type" in arguments
            return self._list(arguments) if is_listing else _error(404, "NoSuchConfiguration")
        bucket, is_copy = self.bucket_of(key), "x-amz-copy-source" in headers
        if method == "PUT" and not (query or is_copy):
            bucket.put(key, body, *_stored_from(headers))
            return _ok()
        if method == "DELETE" and not query:
            bucket.delete(key)
            return 204, {}, b""
        if not (stored := bucket.get(key)):
            return _error(404, "NoSuchKey")
        if is_copy:
            return self._copy(stored, headers, bucket.clock())
        if "tagging" in arguments:
            return _tagging(method, stored, body)
        if "acl" in arguments:
            return _ok(_PRIVATE)
        return _read(method, stored, headers)

    def _list(self, arguments):
        after = max(arguments.get(name, "") for name in ("continuation-token", "start-after"))
        keys = sorted(
            key
            for key in (*self._bucket.index, *self._twins.index)
            if key > after and key.startswith(arguments.get("prefix", ""))
        )
        page = keys[: min(int(arguments["max-keys"]), self._page_size())]
        items = "".join(_entry(key, self.bucket_of(key).get(key)) for key in page)
        if is_cut := len(page) < len(keys):
            items += f"<NextContinuationToken>{page[-1]}</NextContinuationToken>"
        items += f"<IsTruncated>{str(is_cut).lower()}</IsTruncated><EncodingType>url</EncodingType>"
        return _ok(f"<ListBucketResult>{items}</ListBucketResult>")

    def _copy(self, stored, headers, moment):
        if headers["x-amz-copy-source-if-match"].strip('"') != stored.etag:
            return _error(412, "PreconditionFailed")
        stored.headers, stored.metadata = _stored_from(headers)
        stored.last_modified = moment
        return _ok(f"<CopyObjectResult><ETag>{stored.etag}</ETag></CopyObjectResult>")


def _stored_from(headers):
    standard = {
        n: v for n, v in headers.items() if n.startswith(_STANDARD) and n not in _NOT_STORED
    }
    custom = {n.removeprefix(_CUSTOM): v for n, v in headers.items() if n.startswith(_CUSTOM)}
    return standard, custom


def _entry(key, stored):
    moment = stored.last_modified.isoformat(timespec="milliseconds").replace("+00:00", "Z")
    return (
        f"<Contents><Key>{quote(key)}</Key><LastModified>{moment}</LastModified>"
        f"<ETag>{stored.etag}</ETag><Size>{len(stored.body)}</Size></Contents>"
    )


def _tagging(method, stored, body):
    if method == "GET":
        tags = stored.tags.items()
        items = "".join(f"<Tag><Key>{k}</Key><Value>{escape(v)}</Value></Tag>" for k, v in tags)
        return _ok(f"<Tagging><TagSet>{items}</TagSet></Tagging>")
    tags = fromstring(body).iterfind(".//{*}Tag") if method == "PUT" else ()
    stored.tags = {tag[0].text: tag[1].text for tag in tags}
    return _ok()


def _read(method, stored, headers):
    size = len(stored.body)
    shown = {
        "content-type": "binary/octet-stream",
        **stored.headers,
        **{_CUSTOM + name: value for name, value in stored.metadata.items()},
        "etag": f'"{stored.etag}"',
        "content-length": str(size),
        "last-modified": format_datetime(stored.last_modified, usegmt=True),
    }
    if method == "HEAD" or "range" not in headers:
        return 200, shown, b"" if method == "HEAD" else stored.body
    first, last = map(int, headers["range"].removeprefix("bytes=").split("-"))
    part = stored.body[first : last + 1]
    shown["content-range"] = f"bytes {first}-{first + len(part) - 1}/{size}"
    return 206, shown | {"content-length": str(len(part))}, part


def _ok(text=""):
    return 200, {}, text.encode()


def _error(status, code):
    return status, {}, f"<Error><Code>{code}</Code></Error>".encode()
