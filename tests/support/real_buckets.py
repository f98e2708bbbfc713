"""Buckets on real S3 servers. On Ceph and MinIO, objmeta has just the rights that the docs give."""

import hashlib
import io
import json
import re

from botocore.exceptions import ClientError

from tests.support.buckets import ODD_KEYS, S3Bucket, SwiftBucket
from tests.support.cli import ROOT

# Those that describe the reply, or when and in which parts the object was written.
_PASSING = re.compile(
    r"date|last-modified|etag|connection|x-amz-(request-id|id-2|version-id|checksum-.*)"
    r"|x-ratelimit-.*|x-minio-compressed|x-(timestamp|trans-id|openstack-request-id)"
    r"|seaweed-.*|x-amz-(date|content-sha256|copy-source.*|metadata-directive|sdk-.*)"
)
# Servers that keep objects as files refuse empty and dot segments.
_FILE_NAMES = [key for key in ODD_KEYS if not {"", ".", ".."} & {*key.split("/")}]


def documented_rights(server):
    page = (ROOT / "docs" / "s3.md").read_text().partition("## Rights")[2]
    head, _, *rows = (
        [cell.strip() for cell in row.split("|")] for row in re.findall(r"^\|.*", page, re.M)
    )
    column = head.index(server)
    return [action for row in rows if row[column] for action in re.findall(r"`(.+?)`", row[1])]


def statements(server, bucket, without=(), **more):
    actions = [action for action in documented_rights(server) if action not in without]
    deleting = [a for a in actions if a in ("s3:DeleteObject", "s3:DeleteObjectVersion")]
    by_resources = {
        (bucket, f"{bucket}/*"): [action for action in actions if action not in deleting],
        (f"{bucket}/*.objmeta-rehearsal-*",): deleting,
    }
    return [
        {
            "Effect": "Allow",
            "Action": granted,
            "Resource": [f"arn:aws:s3:::{r}" for r in on],
            **more,
        }
        for on, granted in by_resources.items()
        if granted
    ]


class JudgedBucket(S3Bucket):
    has_tags = has_acls = has_locks = has_versions = True

    def act_as_owner(self):
        """Where a copy of a part takes that."""

    def upload(self, key, content, **more):
        """As boto3 does by default: with a checksum, and from 8 MiB in parts."""
        self.client.upload_fileobj(io.BytesIO(content), self.name, key, ExtraArgs=more)

    def checksum(self, key):
        """The algorithms of those that are stored."""
        head = self.call("head_object", key, ChecksumMode="ENABLED")
        return sorted(name for name in head if name.startswith("Checksum") and "Type" not in name)

    def make_public(self):
        reading = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject"}
        statement = reading | {"Resource": f"arn:aws:s3:::{self.name}/*"}
        public = json.dumps({"Version": "2012-10-17", "Statement": [statement]})
        self.client.put_bucket_policy(Bucket=self.name, Policy=public)

    def open_uploads(self):
        return [u["UploadId"] for u in self._listed("list_multipart_uploads").get("Uploads", [])]

    def keep_versions(self, status="Enabled"):
        self.client.put_bucket_versioning(
            Bucket=self.name, VersioningConfiguration={"Status": status}
        )

    def put_in_parts(self, key, *parts, **more):
        upload = {"UploadId": self.call("create_multipart_upload", key, **more)["UploadId"]}
        algorithm = {name: more[name] for name in more.keys() & {"ChecksumAlgorithm"}}
        listed = []
        for number, body in enumerate(parts, 1):
            part = self.call(
                "upload_part", key, PartNumber=number, Body=body, **upload, **algorithm
            )
            sums = {name: part[name] for name in part if algorithm and name.startswith("Checksum")}
            listed.append({"PartNumber": number, "ETag": part["ETag"], **sums})
        self.call("complete_multipart_upload", key, MultipartUpload={"Parts": listed}, **upload)

    def everything(self, key):
        """As boto3 sees it, which also refuses content that belies its stored checksum."""
        reply = self._get(key)
        headers = {"x-amz-storage-class": "STANDARD"} | reply["ResponseMetadata"]["HTTPHeaders"]
        tags = self.call("get_object_tagging", key).get("TagSet", []) if self.has_tags else []
        grants = self.call("get_object_acl", key)["Grants"] if self.has_acls else []
        return {name: value for name, value in headers.items() if not _PASSING.fullmatch(name)} | {
            "content": hashlib.sha256(reply["Body"].read()).hexdigest(),
            "tags": {tag["Key"]: tag["Value"] for tag in tags},
            "acl": sorted(json.dumps(grant, sort_keys=True) for grant in grants),
            "retention": self._part("get_object_retention", key, "Retention"),
            "hold": self._part("get_object_legal_hold", key, "LegalHold"),
        }

    def snapshot(self):
        listed = self.client.list_objects_v2(Bucket=self.name).get("Contents", [])
        return {entry["Key"]: self.everything(entry["Key"]) for entry in listed}

    def versions(self):
        """The key of each version, delete marker and unfinished upload."""
        listing = self._listed("list_object_versions" if self.has_versions else "list_objects_v2")
        listing |= self._listed("list_multipart_uploads")
        parts = ("Contents", "Versions", "DeleteMarkers", "Uploads")
        return sorted(entry["Key"] for part in parts for entry in listing.get(part, []))

    def _get(self, key):
        return self.call("get_object", key, ChecksumMode="ENABLED")

    def _listed(self, operation):
        try:
            return getattr(self.client, operation)(Bucket=self.name)
        except self.client.exceptions.NoSuchUpload:  # rclone's way to say that there is none
            return {}

    def _part(self, operation, key, name):
        try:
            return self.call(operation, key)[name] if self.has_locks else None
        except ClientError as error:
            if error.response["ResponseMetadata"]["HTTPStatusCode"] not in (400, 404):
                raise


class CephBucket(JudgedBucket):
    def __init__(self, ceph, **options):
        super().__init__(ceph, **options)
        self.env = ceph.guest.s3_env
        self.wrong_env = self.env | {"AWS_SECRET_ACCESS_KEY": "wrong"}
        self._owners_env = ceph.s3_env
        self.withdraw()

    def act_as_owner(self):
        self.env = self._owners_env

    def withdraw(self, *actions):
        guest = {"AWS": ["arn:aws:iam:::user/guest"]}
        granted = statements("Ceph", self.name, actions, Principal=guest)
        policy = json.dumps({"Version": "2012-10-17", "Statement": granted})
        self.client.put_bucket_policy(Bucket=self.name, Policy=policy)


class MinioBucket(JudgedBucket):
    def __init__(self, minio, **options):
        super().__init__(minio, **options)
        self._minio = minio
        self.odd_keys = _FILE_NAMES
        self.withdraw()

    def withdraw(self, *actions):
        self.env = self._minio.limited_to(statements("MinIO", "*", actions))
        self.wrong_env = self.env | {"AWS_SECRET_ACCESS_KEY": "wrong"}


class SeaweedBucket(JudgedBucket):
    def __init__(self, server, **options):
        super().__init__(server, **options)
        self.odd_keys = [key for key in _FILE_NAMES if "\\" not in key]


class GarageBucket(JudgedBucket):
    has_tags = has_acls = has_locks = has_versions = False

    def __init__(self, server, **options):
        super().__init__(server, **options)
        self.odd_keys = [key for key in ODD_KEYS if key != "/lead"]  # It drops that slash.
        self._trusting = server.s3(response_checksum_validation="when_required")

    def _get(self, key):
        """It shows a composite checksum as that of the whole, and boto3 then refuses the object."""
        if "-" in self.call("head_object", key)["ETag"]:
            return self._trusting.get_object(Bucket=self.name, Key=key)
        return super()._get(key)


class RcloneBucket(JudgedBucket):
    has_tags = has_acls = has_locks = has_versions = False

    def __init__(self, server, **options):
        super().__init__(server, **options)
        self.odd_keys = [key for key in _FILE_NAMES if key.isprintable()]


class VersityBucket(JudgedBucket):
    has_acls = has_locks = False


# By the name in the docs: the server's fixture, and its kind of bucket.
S3_SERVERS = {
    "Ceph 16.2": ("ceph", CephBucket),
    "MinIO 2026.02": ("minio", MinioBucket),
    "MinIO 2025.01": ("old_minio", MinioBucket),
    "SeaweedFS 4.18": ("seaweedfs", SeaweedBucket),
    "Garage 2.2": ("garage", GarageBucket),
    "rclone 1.73": ("rclone", RcloneBucket),
}


class CephSwiftBucket(SwiftBucket):
    def everything(self, key):
        headers, body = self.client.get_object(self.name, key)
        shown = {name: value for name, value in headers.items() if not _PASSING.fullmatch(name)}
        return shown | {"content": hashlib.sha256(body).hexdigest()}
