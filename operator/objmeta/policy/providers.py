"""Lists what each provider can store. Validation, the CRD and the stores all read this table."""

from dataclasses import dataclass

from objmeta.policy.fields import DELETE_AFTER, DELETE_AT, REDIRECT, STORAGE_CLASS


@dataclass(frozen=True)
class TagLimits:
    """A provider's limits on the tags of one object."""

    count: int
    key_length: int
    value_length: int
    forbidden: str  # a character class, in RE2's syntax
    forbidden_in_words: str


@dataclass(frozen=True)
class Provider:
    """The limits and habits of one kind of object store."""

    name: str
    title: str
    bucket_name: str  # a regular expression
    bucket_name_in_words: str
    # `bucket` needs one of these fields; with none, the address comes from the Secret alone.
    addressed_by: tuple[str, ...]
    cannot_store: tuple[str, ...]
    storage_classes: tuple[str, ...] = ()
    tags: TagLimits | None = None
    # None means that each cluster has its own limit, which is known only at run time.
    max_metadata_bytes: int | None = None
    ascii_metadata: bool = True
    addresses_versions: bool = True
    # Whether an edit copies the object, which makes a new version and may change the ETag.
    edits_by_copy: bool = False
    # What HEAD may show for an object without a type. If empty, the type cannot be removed.
    blank_content_types: tuple[str, ...] = ("binary/octet-stream", "application/octet-stream")


OBS = Provider(
    name="obs",
    title="OBS",
    bucket_name=r"^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$",
    bucket_name_in_words="3 to 63 lower-case letters, digits, dots and hyphens",
    addressed_by=("endpoint",),
    cannot_store=(DELETE_AT, DELETE_AFTER),
    storage_classes=("STANDARD", "WARM", "COLD", "DEEP_ARCHIVE", "INTELLIGENT_TIERING"),
    tags=TagLimits(10, 36, 43, r"[,/|<>=*\\[:cntrl:]]", "any of , / | < > = * \\"),
    max_metadata_bytes=8192,
)

SWIFT = Provider(
    name="swift",
    title="Swift",
    bucket_name=r"^[^/[:cntrl:]]+$",
    bucket_name_in_words="a container name, without a slash",
    addressed_by=(),
    cannot_store=(REDIRECT, STORAGE_CLASS, "tags"),
    ascii_metadata=False,
    addresses_versions=False,
    blank_content_types=(),
)

S3 = Provider(
    name="s3",
    title="S3",
    bucket_name=r"^([A-Za-z0-9_]*:)?[A-Za-z0-9][A-Za-z0-9._-]{2,254}$",
    bucket_name_in_words="3 or more letters, digits, dots, hyphens and underscores, or TENANT:NAME",
    addressed_by=("endpoint", "region"),
    cannot_store=(DELETE_AT, DELETE_AFTER),
    storage_classes=(
        "STANDARD",
        "STANDARD_IA",
        "ONEZONE_IA",
        "INTELLIGENT_TIERING",
        "GLACIER_IR",
        "GLACIER",
        "DEEP_ARCHIVE",
        "REDUCED_REDUNDANCY",
    ),
    tags=TagLimits(10, 128, 256, r"[^\pL\pN\pZ_.:/=+@-]", "symbols other than _ . : / = + - and @"),
    max_metadata_bytes=2048,
    edits_by_copy=True,
)

PROVIDERS = {provider.name: provider for provider in (OBS, SWIFT, S3)}
