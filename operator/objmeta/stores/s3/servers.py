"""This module records what each kind of S3 server is known to do in a self-copy.

Safety does not rest on this table: an unknown server is rehearsed with and checked all the same.
It saves requests, lets `plan` predict a skip, and says where a loss is put back as a matter of
course.
"""

import re
from collections.abc import Mapping, Sequence

from objmeta.policy.fields import CONTENT_TYPE, METADATA, REDIRECT, TAGS
from objmeta.stores import ceph
from objmeta.stores.errors import TOO_LARGE, UnsafeChangeError
from objmeta.stores.protocol import Edit, Rehearsal
from objmeta.stores.rest.encoded_words import decoded
from objmeta.stores.s3.copying import is_large
from objmeta.stores.s3.locks import LOCK_PREFIX

_MINIO_HOST_ID = re.compile(r"[0-9a-f]{64}")


class Server:
    """The behaviour assumed of an unknown server. Subclasses override what is known of theirs."""

    name = "an S3 server that objmeta does not know"
    limits: Sequence[str] = ()
    has_acls = True
    guards_grants = True  # whether sending a grant takes a permission of its own
    # If True, a HEAD counts the tags, so an object without a count has no tags to lose.
    counts_tags = False
    # If True, a HEAD shows any class that was chosen, even STANDARD. A class that it does not show
    # then need not be sent.
    shows_chosen_class = False
    deletes_tags = True  # If False, the last tag is removed by storing an empty set.
    # These are prefixes of the names that a copy loses, and a separate call puts back.
    drops: tuple[str, ...] = ()
    # These headers repeat a copy's If-Match condition. The default is Cloudflare R2's, which other
    # servers ignore.
    conditions: tuple[str, ...] = ("cf-copy-destination-if-match",)
    # These headers tell how an object is stored, and a copy may add or remove them.
    passing_headers: tuple[str, ...] = ()

    def check_any(self, edit: Edit) -> None:
        """Raises UnsafeChangeError for an edit that the server cannot make, by whichever call."""

    def check_copy(self, edit: Edit) -> None:
        """Raises UnsafeChangeError for an edit that the server cannot make by a copy."""

    def rehearsal(self, edit: Edit, keeps_versions: bool) -> Rehearsal:
        """Says whether the edit is to be tried on a twin first."""
        return Rehearsal.WANTED

    def to_send(self, field: str, shown: str) -> str:
        """Returns the value to send, so that the server then shows it as `shown`."""
        return shown


class Aws(Server):
    name = "Amazon S3"
    # AWS may hide the count, but then it refuses to copy an object that has tags.
    counts_tags = True
    conditions = ()

    def check_copy(self, edit: Edit) -> None:
        if is_large(edit.state) and not edit.in_parts:
            raise UnsafeChangeError(TOO_LARGE, "one request copies at most 5 GiB")

    def rehearsal(self, edit: Edit, keeps_versions: bool) -> Rehearsal:
        return Rehearsal.NEEDLESS


class Ceph(Server):
    name = ceph.NAME
    limits = (
        "a copy drops tags and locks, which are put back at once; keep a journal",
        "a copy cancels an expiry that was set through the Swift API, which S3 does not show",
    )
    guards_grants = False
    shows_chosen_class = True
    counts_tags = True
    # DeleteObjectTagging empties the object's ETag in the listing of versions.
    deletes_tags = False
    drops = (TAGS, LOCK_PREFIX)
    conditions = ("x-amz-copy-if-match",)

    def check_copy(self, edit: Edit) -> None:
        head = edit.state.headers
        if head.keys() & {"x-object-manifest", "x-object-meta-static-large-object"}:
            message = "a copy would empty this Swift large object; use provider: swift for it"
            raise UnsafeChangeError("LargeObject", message)
        if head.get("x-rgw-object-type") == "Appendable":
            raise UnsafeChangeError("Appendable", "a copy could no longer be appended to")
        # Later releases name themselves in the Server header, and some can copy encrypted objects.
        # For them, the reply to the copy decides.
        if "x-amz-server-side-encryption" in head and "Ceph" not in head.get("server", ""):
            message = "this Ceph cannot copy an encrypted object; provider: swift can edit it"
            raise UnsafeChangeError("Unsupported", message)
        ceph.check_custom_keys(edit.changes)


class Minio(Server):
    name = "MinIO"
    limits = (
        "it stores no website redirect",
        "with compression on, a copy damages some objects; only a rehearsal tells which",
    )
    has_acls = False
    counts_tags = True
    passing_headers = ("x-minio-compressed",)
    _NEVER_COMPRESSED_UP_TO = 4096

    def check_copy(self, edit: Edit) -> None:
        if any(change.field == REDIRECT for change in edit.changes):
            raise UnsafeChangeError("Unsupported", "MinIO stores no website redirect", [REDIRECT])

    def rehearsal(self, edit: Edit, keeps_versions: bool) -> Rehearsal:
        # A version guards the content, but not against the wrong checksum that some releases give.
        state = edit.state
        is_small = state.size <= self._NEVER_COMPRESSED_UP_TO
        if keeps_versions and (state.checksums or is_small):
            return Rehearsal.WANTED
        is_safe = self._is_stored_alike(edit) and state.checksums
        is_at_risk = self._is_compressed(edit) and not is_safe
        return Rehearsal.REQUIRED if is_at_risk else Rehearsal.WANTED

    def to_send(self, field: str, shown: str) -> str:
        # MinIO would store an encoded word as it is, so one that MinIO itself made is decoded.
        # Those have the `q` or `b` in lower case.
        is_its_own = field.startswith(METADATA) and shown.startswith(("=?UTF-8?q?", "=?UTF-8?b?"))
        text = decoded(shown) if is_its_own else shown
        return text if text.isprintable() and not text.isascii() else shown

    def _is_compressed(self, edit: Edit) -> bool:
        return "x-minio-compressed" in edit.state.headers

    def _is_stored_alike(self, edit: Edit) -> bool:
        """Whether a copy would be compressed just as the original is.

        Type and size decide whether a copy is compressed. A multipart upload is compressed at any
        size.
        """
        return edit.state.size > self._NEVER_COMPRESSED_UP_TO and all(
            change.field != CONTENT_TYPE for change in edit.changes
        )


class Google(Server):
    name = "Google Cloud Storage"
    limits = ("it shows headers that are not stored, so objmeta writes nothing there",)

    def check_any(self, edit: Edit) -> None:
        raise UnsafeChangeError(
            "UnsafeStore",
            "Google Cloud Storage shows a Cache-Control and an Expires that are not stored, and a "
            "copy would store them; use gcloud storage objects update",
        )


UNKNOWN = Server()
AWS = Aws()
CEPH = Ceph()
MINIO = Minio()
GOOGLE = Google()


def identify(reply_headers: Mapping[str, str], default: Server) -> Server:
    """Returns the kind of server that a reply's headers reveal, or else `default`."""
    if "x-goog-generation" in reply_headers or "x-guploader-uploadid" in reply_headers:
        return GOOGLE
    if ceph.is_ceph(reply_headers):
        return CEPH
    # Anyone can send a Server header. AWS is known by its endpoint alone.
    claims_minio = reply_headers.get("server", "").startswith("MinIO")
    has_its_ids = claims_minio and _MINIO_HOST_ID.fullmatch(reply_headers.get("x-amz-id-2", ""))
    return MINIO if has_its_ids or "x-minio-compressed" in reply_headers else default
