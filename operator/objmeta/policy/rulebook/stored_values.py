"""Makes values from an object's stored fields, or from its row in a table.

A stored field is an uploader's text, so the result is checked as a policy's own value would be.
"""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

from objmeta.policy import templates
from objmeta.policy.auto import media_type
from objmeta.policy.checks import finds
from objmeta.policy.fields import (
    CONTENT_DISPOSITION,
    CONTENT_TYPE,
    METADATA,
    REDIRECT,
    TAGS,
)
from objmeta.policy.providers import Provider
from objmeta.policy.templates import FILENAME, ROW, Groups

_LONGEST_HEADER = 2048
_LONGEST_CUSTOM_VALUE = 8192
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_NOT_UTF8 = re.compile(r"[\ud800-\udfff]")
# A comma is refused, since a browser takes the last of several types.
_MEDIA_TYPE = re.compile(r"[\w.+-]+/[\w.+-]+ *(;[^,]*)?")
# Types that can run scripts, including those that make a browser guess and those that hold pages.
_RUNS_SCRIPTS = re.compile(
    r".*(html|[/+]xml|xsl|script|jscript|flash).*|.*/unknown|(multipart|message)/.*"
)
_ORIGIN = re.compile(r"https?://[^/$]+/")

# Returns the value of a field or a cell, as the earlier rules have left it.
Lookup = Callable[[str], str | None]


class Rendered(NamedTuple):
    """A value, or the fault that made it invalid. With neither, an input was absent or empty."""

    value: str | None = None
    fault: str | None = None


class StoredValue:
    """A rule's template for one field. It is falsy if it uses no stored field and no cell.

    `reads` has the stored fields that it uses, and `columns` the cells.
    """

    def __init__(
        self, field: str, template: str, provider: Provider, groups: Collection[str]
    ) -> None:
        self.field = field
        self._template = template.strip(" ")
        self._provider = provider
        self._render = templates.renderer(field, template, provider)
        used = (name for name in templates.variables_in(template) if name not in groups)
        self._sources = {
            name: _source_of(name) for name in used if templates.is_of_the_object(name)
        }
        self.columns = frozenset(name for name in self._sources.values() if name.startswith(ROW))
        self.reads = frozenset(self._sources.values()) - self.columns

    def __bool__(self) -> bool:
        return bool(self._sources)

    def render(self, key: str, groups: Groups, lookup: Lookup) -> Rendered:
        values = {}
        for name, source in self._sources.items():
            value = lookup(source)
            if name == FILENAME:
                value = templates.file_name_in(value or "") or templates.basename(key)
            if value is None:
                return Rendered()
            values[name] = value
        variable = self._template[2:-1]
        if variable not in values or self._template != f"$({variable})":
            value = self._render(key, {**groups, **values})
        else:
            # The template is one variable alone, so its text is treated as a literal value.
            value = values[variable].strip(" ")
            if fault := self._fault_in_copy(value, variable):
                return Rendered(fault=fault)
            if not (variable.startswith(METADATA) and self.field.startswith(METADATA)):
                literal = value.replace("$(", "$$(")
                value = templates.renderer(self.field, literal, self._provider)("")
        if not (value or self.field.startswith(TAGS)):
            return Rendered()
        fault = self._fault_in(value, lookup)
        return Rendered(fault=fault) if fault else Rendered(value)

    def _fault_in_copy(self, text: str, source: str) -> str | None:
        """Says why this text cannot be copied whole into the field, or returns None."""
        field = self.field
        if _CONTROL.search(text):
            return "it holds a line break or a control character"
        if _NOT_UTF8.search(text) and not (
            source.startswith(METADATA) and field.startswith(METADATA)
        ):
            return "it is not UTF-8"
        if field.startswith(TAGS) and (tags := self._provider.tags):
            return f"it holds {tags.forbidden_in_words}" if finds(tags.forbidden, text) else None
        takes_any_text = field in (CONTENT_DISPOSITION, REDIRECT) or field.startswith(METADATA)
        return None if text.isascii() or takes_any_text else "it is not ASCII"

    def _fault_in(self, value: str, lookup: Lookup) -> str | None:
        """Says why the finished value is invalid or unsafe for the field, or returns None."""
        field = self.field
        tags = self._provider.tags
        longest = _LONGEST_CUSTOM_VALUE if field.startswith(METADATA) else _LONGEST_HEADER
        if tags and field.startswith(TAGS):
            longest = tags.value_length
        if len(value) > longest:
            return f"it is longer than {longest:,} characters"
        if field == CONTENT_TYPE and not _MEDIA_TYPE.fullmatch(value):
            return "it is not a media type"
        if field == REDIRECT and not value.startswith(("/", "http://", "https://")):
            return "it does not start with /, http:// or https://"
        if not self.reads or value == lookup(field):
            return None
        if field == CONTENT_TYPE and _RUNS_SCRIPTS.fullmatch(name := media_type(value)):
            is_given = name in (media_type(self._template), media_type(lookup(field)))
            return None if is_given else "an uploader's text may not give a type that runs scripts"
        if field == REDIRECT and not (
            re.match(r"/(?![/\\])", value) or _ORIGIN.match(self._template)
        ):
            return "an uploader's text may not redirect to another site"
        return None


def _source_of(variable: str) -> str:
    """Returns the name of the field or cell that a variable reads."""
    if variable.startswith(ROW):
        return column_name(variable.removeprefix(ROW))
    if variable.startswith(METADATA):
        return variable.lower()
    return CONTENT_DISPOSITION if variable == FILENAME else variable


def column_name(heading: str) -> str:
    """Returns the name under which a column's cell is added to the object's fields."""
    return ROW + " ".join(heading.split()).casefold()
