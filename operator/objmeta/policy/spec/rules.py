"""Defines the selector and the rules: which objects a policy is for, and what it wants."""

from typing import Annotated

from pydantic import Field

from objmeta.policy import templates, units
from objmeta.policy.checks import Check, Model, NonEmpty, not_empty, refusal
from objmeta.policy.fields import (
    DELETE_AFTER,
    DELETE_AT,
    EXPIRES,
    METADATA,
    REDIRECT,
    STANDARD_HEADERS,
    TAGS,
)
from objmeta.policy.key_regex import KeyRegex
from objmeta.policy.scalars import (
    KNOWN_VARIABLES,
    AsciiHeaderText,
    ContentType,
    CustomMetadata,
    Duration,
    Excludes,
    FieldPatterns,
    HeaderText,
    Includes,
    Instant,
    Key,
    Redirect,
    Regex,
    Removal,
    Size,
    Tags,
)


class ObjectName(Model):
    key: Key
    """The object's whole key."""
    version_id: Annotated[str, Field(min_length=1, max_length=1024)] | None = None
    """One version of the object, instead of the latest."""


class Selector(NonEmpty):
    prefix: Annotated[str, Field(max_length=1024)] | None = None
    """List only the keys that start with this text."""
    include: Includes | None = None
    """Globs, of which a key must match one."""
    exclude: Excludes | None = None
    """Globs, of which a key must match none."""
    objects: Annotated[list[ObjectName], Field(min_length=1, max_length=1000)] | None = None
    """These objects, instead of a listing. A missing one fails."""

    checks = (
        not_empty("to select the whole bucket, leave `selector` out"),
        Check(
            "objects takes the place of a listing; remove prefix, include and exclude",
            lambda self: not self.objects or self.model_fields_set == {"objects"},
            "!has(self.objects) || !(has(self.prefix) || has(self.include) || has(self.exclude))",
            at="objects",
        ),
    )


class Match(NonEmpty):
    include: Includes | None = None
    """Globs, of which the whole key must match one. One without a / matches the last segment."""
    exclude: Excludes | None = None
    """Globs, of which the key must match none."""
    min_size: Size | None = None
    """The smallest size that matches, like 10Mi."""
    max_size: Size | None = None
    """The largest size that matches, like 10Mi."""
    regex: Regex | None = None
    """An RE2 expression, searched anywhere in the key. Its named groups, like (?P<team>[^/]+),
    are variables in this rule."""
    hashed: bool | None = None
    """Whether the name of a script, style sheet, font or picture carries a build's content hash,
    like app.3f2a9c1e.js. Never true of a page or a service worker."""
    where: FieldPatterns | None = None
    """Fields, named as in remove, with globs that their values must all match, as the rules
    before left them. Case is ignored, * crosses /, and an absent field is the empty text."""
    unless: FieldPatterns | None = None
    """Like where, but none may match."""

    checks = (
        not_empty("to match every object, leave `match` out"),
        Check(
            "minSize is above maxSize, so nothing can match",
            lambda self: (
                None in (self.min_size, self.max_size)
                or units.byte_count(self.min_size) <= units.byte_count(self.max_size)
            ),
            # The CEL compares only plain numbers, since before Kubernetes 1.34 its `quantity` is
            # over the cost limit.
            "!has(self.minSize) || !has(self.maxSize) || type(self.minSize) != int || "
            "type(self.maxSize) != int || int(self.minSize) <= int(self.maxSize)",
            at="minSize",
        ),
    )


class Values(NonEmpty):
    cache_control: AsciiHeaderText | None = None
    """The Cache-Control header."""
    content_disposition: HeaderText | None = None
    """The Content-Disposition header. A non-ASCII file name becomes filename*."""
    content_encoding: AsciiHeaderText | None = None
    """The Content-Encoding header, or auto to take it from a suffix like .css.gz. The content
    itself is not encoded."""
    content_language: AsciiHeaderText | None = None
    """The Content-Language header."""
    content_type: ContentType | None = None
    """The Content-Type header, or auto to take it from the key's extension. With auto;
    charset=utf-8, text types get that charset."""
    expires: Instant | None = None
    """The Expires header, as an HTTP date or RFC 3339. It is for caches and deletes nothing."""
    website_redirect_location: Redirect | None = None
    """Where the bucket's website redirects requests for the object."""
    storage_class: Annotated[str, Field(max_length=32)] | None = None
    """The storage class, by the provider's name for it."""
    metadata: CustomMetadata | None = None
    """Custom metadata. Keys are stored in lower case."""
    tags: Tags | None = None
    """Object tags."""
    delete_at: Instant | None = None
    """Swift only: have the object DELETED at this time."""
    delete_after: Duration | None = None
    """Swift only: have the object DELETED this long after it is first seen, or sooner if it
    already expires sooner."""

    checks = (
        not_empty("name a field to set"),
        Check(
            "give deleteAt or deleteAfter, not both",
            lambda self: not (self.delete_at and self.delete_after),
            "!(has(self.deleteAt) && has(self.deleteAfter))",
        ),
    )

    def by_field(self) -> dict[str, str]:
        """Returns the values as one flat map, with names like `metadata.owner` and `tags.team`."""
        values = self.as_json()
        custom = {
            METADATA + key.lower(): value for key, value in values.pop("metadata", {}).items()
        }
        tags = {TAGS + key: value for key, value in values.pop("tags", {}).items()}
        return values | custom | tags


def canonical(field: str) -> str:
    """The one name of a field that policies can spell in several ways."""
    if field == DELETE_AFTER:
        return DELETE_AT
    return field.lower() if field.startswith(METADATA) else field


_SCALAR_FIELDS = [
    field.alias for name, field in Values.model_fields.items() if name not in ("metadata", "tags")
]


def _variables_check(field: str, cel: str | None) -> Check:
    """Makes the check that a field, or a group of fields, uses only variables that exist."""

    def holds(rule: "Rule") -> bool:
        regex = rule.match and rule.match.regex
        for name, text in (rule.set.by_field() if rule.set else {}).items():
            used = templates.variables_in(text) if name.partition(".")[0] == field else []
            used = [each for each in used if not templates.is_of_the_object(each)]
            if {*used} - {
                *templates.KEY_VARIABLES,
                *(KeyRegex(regex).names if used and regex else ()),
            }:
                raise refusal(KNOWN_VARIABLES, ("set", *name.split(".", 1)))
        return True

    has_groups = "has(self.match) && has(self.match.regex)"
    lacks_field = f"!has(self.set) || !has(self.set.{field})"
    return Check(
        f"{field} {KNOWN_VARIABLES}",
        holds,
        cel and f"{has_groups} || {lacks_field} || {cel}",
        at="set",
    )


_KEY_VARIABLES_ONLY = f"matches(r'''{templates.WELL_FORMED}''')"
_VARIABLES_CHECKS = (
    *(
        _variables_check(field, f"self.set.{field}.{_KEY_VARIABLES_ONLY}")
        for field in (*STANDARD_HEADERS, REDIRECT)
        if field != EXPIRES
    ),
    _variables_check("tags", f"self.set.tags.all(k, self.set.tags[k].{_KEY_VARIABLES_ONLY})"),
    # Custom values are too many and too long for CEL's cost limit, so only Python checks them.
    _variables_check("metadata", None),
)


class Rule(Model):
    match: Match | None = None
    """Which of the selected objects the rule is for. All of them, if left out."""
    set: Values | None = None
    """Fields to enforce. Values may hold $(key), $(basename), $(ext), $(filename), a stored field
    like $(metadata.KEY), and the named groups of match.regex."""
    remove: Annotated[list[Removal], Field(max_length=100)] | None = None
    """Fields to delete: names as in set, metadata.KEY or tags.KEY."""

    checks = (
        Check(
            "a rule needs `set` or `remove`",
            lambda self: self.set or self.remove,
            "has(self.set) || (has(self.remove) && size(self.remove) > 0)",
        ),
        Check(
            "a rule must not set and remove the same field; keep one",
            lambda self: (
                not self.set
                or {*map(canonical, self.remove or ())}.isdisjoint(
                    map(canonical, self.set.by_field())
                )
            ),
            "!has(self.set) || !has(self.remove) || !("
            + " || ".join(
                f"has(self.set.{name}) && '{name}' in self.remove" for name in _SCALAR_FIELDS
            )
            + " || has(self.set.metadata) && self.remove.exists(f, "
            "f.startsWith('metadata.') && f.substring(9) in self.set.metadata)"
            " || has(self.set.tags) && self.remove.exists(f, "
            "f.startsWith('tags.') && f.substring(5) in self.set.tags))",
            at="remove",
        ),
        *_VARIABLES_CHECKS,
    )
