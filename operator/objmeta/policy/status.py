"""Defines a policy's status. Docstrings here become the text of `kubectl explain`."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field
from pydantic.alias_generators import to_camel

MAX_FINDINGS = 20
MAX_WARNINGS = 20

_Time = Annotated[str, Field(json_schema_extra={"format": "date-time"})]


class _Part(BaseModel):
    # Unknown fields are ignored, so that an operator can read a later release's status.
    model_config = ConfigDict(
        alias_generator=to_camel,
        validate_by_name=True,
        defer_build=True,  # Most commands use few of these models, so each is built on demand.
        serialize_by_alias=True,
        use_attribute_docstrings=True,
    )


class Condition(_Part):
    type: str
    """Ready, InSync, Served, Reconciling, Stalled or OutdatedCRD."""
    status: Literal["True", "False", "Unknown"]
    """Whether the condition holds."""
    reason: str
    """The cause, as one word."""
    message: str
    """The cause, for people."""
    last_transition_time: _Time
    """When the status last changed."""
    observed_generation: int | None = None
    """The generation that the condition describes."""


class Counts(_Part):
    selected: int = 0
    """Objects that a rule matches: the sum of the other five counts."""
    in_sync: int = 0
    """Objects that needed no change."""
    corrected: int = 0
    """Objects that were changed, and read again to verify the change."""
    drifted: int = 0
    """Objects that differ and were left so, by Audit or limits.maxChanges."""
    skipped: int = 0
    """Objects that differ and cannot be changed safely."""
    failed: int = 0
    """Objects that could not be read, written or verified."""


class FieldChange(_Part):
    field: str
    """The field, named as in a rule."""
    before: Annotated[str | None, Field(alias="from")] = None
    """The value that was found, shortened. Left out if there was none."""
    after: Annotated[str | None, Field(alias="to")] = None
    """The declared value, shortened. Left out for a removal."""


class Finding(_Part):
    key: str
    """The object's key."""
    outcome: Literal["corrected", "drifted", "skipped", "failed"]
    """What became of the object."""
    reason: str | None = None
    """The cause, as one word."""
    message: str | None = None
    """The cause, for people."""
    changes: list[FieldChange] = []
    """The first fields that differed."""


# What a pass has found so far.
class Report(_Part):
    objects: Counts = Counts()
    """The objects, by outcome."""
    findings: list[Finding] = []
    """Up to 20 objects that were not in sync, failures first."""
    reverted: int = 0
    """Objects that were corrected yet again, because another writer keeps undoing the change."""
    rules: list[int] = []
    """How many objects each rule has matched."""
    sightings: Annotated[
        str, Field(pattern=r"^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}[A-Za-z0-9+/=]=)?$")
    ] = ""
    """For the operator's own use: which globs have matched an object."""


# The report of a pass under way, with what is needed to resume it after a restart.
class Progress(Report):
    generation: int
    """The generation that the pass is for."""
    request: str | None = None
    """The value of the requestedAt annotation when the pass began."""
    checkpoint: str | None = None
    """Every key up to this one is done and counted, percent-encoded. A restart goes on here."""
    changes_made: int = 0
    """How much of limits.maxChanges the pass has used."""
    job: str | None = None
    """The Job that runs the pass, if parallelism is above 1."""
    elders: list[str] | None = None
    """A digest of each policy that the Job gives way to."""


# A summary of the objects known to be in sync, from which one listing rebuilds the cache.
class CacheSnapshot(_Part):
    parts: str
    """For each of 1,024 parts of the key space, a digest of the known entries of the listing."""
    newest: str = ""
    """The latest time of any of them."""
    last_key: str = ""
    """The last of their keys, percent-encoded."""
    next_slot: int = 0
    """The part that the rotation reads next."""
    boundaries: list[str] = []
    """A few keys from all over the listing, so that it can be fetched in ranges."""


# A batch of changes that counts against limits.maxChanges.
class Lot(_Part):
    count: int
    """How many objects were changed, or may be by a pass under way."""
    at: float | None = None
    """When the last of them was. Absent while there may be more."""


class KeySet(_Part):
    keys: list[str] = []
    """Whole keys, percent-encoded."""
    prefixes: list[str] = []
    """Each stands for all the keys that start with it, percent-encoded."""


class Schedule(_Part):
    """Times are in seconds since 1970."""

    basis: str = ""
    """A digest of the bucket, selection, rules, directive and mode that the rest is valid for."""
    is_surveyed: bool = False
    """Whether a full pass has ended."""
    pass_id: str | None = None
    """The last pass, as the journal names it."""
    pass_ended_at: float = 0
    """When the last complete pass ended."""
    rotated_at: float = 0
    """When the last share of the objects had its turn to be read again."""
    tried_at: float = 0
    """When the last pass or retry ended, however it did."""
    failures: int = 0
    """How many of those in a row have stopped, or left objects to retry."""
    retry_keys: list[str] = []
    """The objects to retry, percent-encoded. With none, a retry is a routine pass."""
    changes: list[Lot] = []
    """What counts against limits.maxChanges."""
    queued_keys: list[str] | None = None
    """The other keys in the work queue, percent-encoded."""
    is_taking_keys: bool = False
    """Whether the work queue may hold more, which a crash would lose."""
    missed_keys_at: float | None = None
    """Since when an early pass is owed, as for keys that were lost or given up."""
    purges: KeySet | None = None
    """What is owed to the CDNs, or is about to be written. A restart purges all of it."""
    job_purges: KeySet | None = None
    """What is owed once the Job has ended, unless its pods say what they wrote."""
    request: str | None = None
    """A value of the requestedAt annotation that was seen, and is not yet handled."""
    elders: list[str] | None = None
    """A digest of each policy that outranks this one."""
    kept_job: str | None = None
    """The last Job that has ended. It stays, for the logs of its pods."""
    secret_version: str | None = None
    """The Secret's resourceVersion, and the grant of an identity, when they were last tried."""
    bucket: str = ""
    """A digest of spec.bucket, for which the next three are valid."""
    location: str | None = None
    """The bucket's address."""
    counts_in_conflicts: bool | None = None
    """Whether the credentials have worked, and not been refused since."""
    secret_missing_since: float | None = None
    """After an hour without its Secret, the policy no longer counts in conflicts."""
    ledger: CacheSnapshot | None = None
    """What routine passes need not read. Absent for up to 1,000 objects, which are all read."""


# The state of spec.notifications.
class Notified(_Part):
    webhook_path: str | None = None
    """Where to POST. Absent until the token is accepted."""
    last_received_time: _Time | None = None
    """When the last notification came, within a few seconds."""
    message: str | None = None
    """What is wrong, if anything."""


class Status(_Part):
    observed_generation: int = -1
    """The last generation that the operator has acted on."""
    conditions: Annotated[
        list[Condition],
        Field(
            json_schema_extra={
                "x-kubernetes-list-type": "map",
                "x-kubernetes-list-map-keys": ["type"],
            }
        ),
    ] = []
    """Ready, Reconciling and Stalled, in the sense of kstatus; InSync, Served and OutdatedCRD."""
    objects: Counts | None = None
    """The objects of the last complete pass, by outcome."""
    findings: list[Finding] | None = None
    """Up to 20 objects that were not in sync in the last pass, failures first."""
    rules: list[int] | None = None
    """How many objects each rule matched in the last complete pass, by key and size."""
    warnings: list[str] | None = None
    """Up to 20 things in the spec that are valid, and almost surely not meant."""
    last_pass_time: _Time | None = None
    """When the last complete pass ended."""
    next_pass_time: _Time | None = None
    """When the next pass or retry is due. Absent if none is, until an edit or a request."""
    last_handled_reconcile_at: str | None = None
    """The last value of the reconcile.objmeta.dev/requestedAt annotation that was acted on."""
    notifications: Notified | None = None
    """How spec.notifications is doing."""
    progress: Progress | None = None
    """How far a long pass has come. Absent between passes."""
    schedule: Schedule | None = None
    """For the operator's own use: all that it needs to go on after a restart."""


# Released names, which programs may still use.
from objmeta.policy.status import CacheSnapshot as Ledger  # noqa: E402, F401
