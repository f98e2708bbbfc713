"""Defines constraints that are written once, and enforced by pydantic and by the API server."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import re2
from pydantic import (
    BaseModel,
    ConfigDict,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
    field_validator,
    model_validator,
)
from pydantic.alias_generators import to_camel
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema, PydanticCustomError, core_schema

Path = tuple[str | int, ...]


def refusal(message: str, at: Path = ()) -> PydanticCustomError:
    """A validation error for the field at `at`, below the value being validated."""
    return PydanticCustomError("refused", "{message}", {"message": message, "at": at})


@dataclass(frozen=True)
class Check:
    """A condition on a value, for use in `Annotated` or in a model's `checks`.

    `cel` or `pattern` says the same to the API server. CEL gives the clearer message, but the
    server refuses to run it over the strings of a list or map within a list, for its cost.
    """

    message: str
    holds: Callable[[Any], object]
    cel: str | None = None
    pattern: str | None = None
    at: str | None = None

    def __call__(self, value: Any) -> Any:
        if not self.holds(value):
            raise refusal(self.message, (self.at,) if self.at else ())
        return value

    def describe(self, schema: JsonSchemaValue) -> JsonSchemaValue:
        """Adds the CEL rule or the pattern to a JSON schema, in place, and returns the schema."""
        if self.cel:
            rule = {"rule": self.cel, "message": self.message}
            if self.at:
                rule["fieldPath"] = f".{self.at}"
            schema.setdefault("x-kubernetes-validations", []).append(rule)
        if self.pattern and "pattern" in schema:
            schema.setdefault("allOf", []).append({"pattern": self.pattern})
        elif self.pattern:
            schema["pattern"] = self.pattern
        return schema

    def __get_pydantic_core_schema__(
        self, source: Any, handler: GetCoreSchemaHandler
    ) -> CoreSchema:
        return core_schema.no_info_after_validator_function(self, handler(source))

    def __get_pydantic_json_schema__(
        self, schema: CoreSchema, handler: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        return self.describe(handler(schema))


def finds(regex: str, text: str) -> bool:
    """Whether the regex matches anywhere in the text. Like CEL's `matches`, it uses RE2."""
    return re2.search(regex, text) is not None


def matching(regex: str, message: str) -> Check:
    """Requires a match of the regex. The API server checks that by CEL."""
    return Check(message, lambda text: finds(regex, text), f"self.matches(r'''{regex}''')")


def matching_pattern(regex: str, message: str) -> Check:
    """Requires a match of the regex. The API server checks that by the schema's `pattern`."""
    return Check(message, lambda text: finds(regex, text), pattern=regex)


def not_matching(regex: str, message: str) -> Check:
    return Check(message, lambda text: not finds(regex, text), f"!self.matches(r'''{regex}''')")


def no_key_matching(regex: str, message: str) -> Check:
    def holds(mapping: dict[str, str]) -> bool:
        for key in mapping:
            if finds(regex, key):
                raise refusal(message, (key,))
        return True

    return Check(message, holds, f"self.all(k, !k.matches(r'''{regex}'''))")


class Model(BaseModel):
    """A part of a policy: camel-cased, strictly typed, and closed to unknown fields."""

    model_config = ConfigDict(
        alias_generator=to_camel,
        serialize_by_alias=True,
        extra="forbid",
        # A part's validator is built within the policy's, so it need not be built alone too.
        defer_build=True,
        frozen=True,
        strict=True,
        use_attribute_docstrings=True,
    )
    checks: ClassVar[tuple[Check, ...]] = ()

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_null(cls, value: Any) -> Any:
        # If null were read as absent, an empty `prefix:` or `match:` would select everything.
        if value is None:
            raise refusal("has no value; give it one, check the indentation below it, or remove it")
        return value

    @model_validator(mode="after")
    def _run_checks(self) -> Self:
        for check in self.checks:
            check(self)
        return self

    @classmethod
    def __get_pydantic_json_schema__(
        cls, core_schema: CoreSchema, handler: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        schema = handler(core_schema)
        for check in cls.checks:
            check.describe(handler.resolve_ref_schema(schema))
        return schema

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)


def not_empty(advice: str) -> Check:
    """Requires a model to have at least one field.

    The API server drops unknown fields before it checks, so a map whose only field is misspelt is
    refused too.
    """
    return Check(f"is empty, or its only field is misspelt; {advice}", lambda m: m.model_fields_set)


# The API server's half of `not_empty`: a model of this class needs at least one field.
class NonEmpty(Model):
    model_config = ConfigDict(json_schema_extra={"minProperties": 1})
