"""Reads YAML or JSON into plain data that remembers its lines, within fixed limits."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import yaml

from objmeta.policy.checks import Path
from objmeta.policy.models import KIND

MAX_FILE_BYTES = 4 * 2**20
MAX_DEPTH = 64
# The most values in one file. An alias counts as all the values that it stands for.
MAX_VALUES = 250_000

_TOO_DEEP = f"nesting is over the limit of {MAX_DEPTH} levels; flatten it"
_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_SURROGATE_PAIR = re.compile(r"(?<!\\)\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}", re.IGNORECASE)
_NON_TEXT = tuple(f"tag:yaml.org,2002:{kind}" for kind in ("null", "bool", "int", "float"))


class UnreadableFileError(Exception):
    """A file cannot be parsed. The message never quotes the file, which may hold a Secret."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


@dataclass
class Node:
    """A value, with the lines of its parts."""

    value: Any
    line: int
    children: dict[str | int, "Node"] = field(default_factory=dict)
    key_lines: dict[str | int, int] = field(default_factory=dict)
    repeated_keys: list[tuple[str, int]] = field(default_factory=list)
    size: int = 1  # how many values it holds, itself included
    height: int = 0  # how many levels are nested below it

    def line_of(self, path: Path) -> int:
        """The line of the deepest part of the path that exists."""
        node = self
        line = self.line
        for part in path:
            if part not in node.children:
                break
            line = node.key_lines[part]
            node = node.children[part]
        return line

    def duplicates(self, path: Path = ()) -> Iterator[tuple[Path, int]]:
        """Yields the path and the line of each key that is repeated in its map, at any depth."""
        for key, line in self.repeated_keys:
            yield (*path, key), line
        for part, child in self.children.items():
            yield from child.duplicates((*path, part))

    def add(self, part: str | int, line: int, child: "Node") -> None:
        self.children[part] = child
        self.key_lines[part] = line
        self.size += child.size
        self.height = max(self.height, child.height + 1)


def read_documents(content: bytes) -> list[Node]:
    """Returns one node for each document of a file, or raises UnreadableFileError."""
    if len(content) > MAX_FILE_BYTES:
        raise UnreadableFileError(
            1, f"the file is over the limit of {MAX_FILE_BYTES >> 20} MiB; split it"
        )
    text = _decode(content)
    # YAML would read such a comment as the start of a key, and the policy would go unrecognised.
    if text.lstrip().startswith(("//", "/*")) and KIND in text:
        raise UnreadableFileError(1, "JSON has no comments, and kubectl refuses them; remove it")
    try:
        return list(_Builder(text).documents())
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line = mark.line + 1 if mark else 1
        if "nesting depth" in str(error.problem):  # The parser looks ahead, and has its own limit.
            raise UnreadableFileError(line, _TOO_DEEP) from None
        raise UnreadableFileError(
            line, f"not valid YAML: {error.problem}; {_syntax_fix(text, line)}"
        ) from None
    except yaml.reader.ReaderError:
        found = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, found.start() if found else 0) + 1
        raise UnreadableFileError(line, "holds a control character; remove it") from None


def _decode(content: bytes) -> str:
    # The encoding is told by the byte-order mark, or else by where the zero bytes are.
    encoding = json.detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UnreadableFileError(line, "the text is not UTF-8; save the file as UTF-8") from None
    # Joined files keep their byte-order marks, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\n\ufeff", "\n").rstrip("\x1a\x00")
    if text.lstrip().startswith("{"):  # JSON spells an emoji as two escapes, which YAML refuses.
        text = _SURROGATE_PAIR.sub(lambda pair: json.loads(f'"{pair[0]}"'), text)
    return text


def _syntax_fix(text: str, line: int) -> str:
    """Guesses how to fix a syntax error that the parser reports at this line."""
    # The parser may report an error one line late, so the line before is searched too.
    source = "".join(text.split("\n")[max(0, line - 2) : line])
    if "\t" in source:
        return "indent with spaces, not tabs"
    if "\xa0" in source:
        return "this line or the one before holds no-break spaces; retype them as plain ones"
    if "```" in source:
        return "remove the ``` of the Markdown fence"
    return "check the indentation, and quote any value that holds `: ` or starts with a symbol"


class _Builder:
    """Builds nodes from the YAML parser's events, and enforces the limits as it goes."""

    def __init__(self, text: str) -> None:
        self._loader = _Loader(text)
        self._anchors: dict[str, Node] = {}
        self._values = 0

    def documents(self) -> Iterator[Node]:
        while self._loader.check_event():
            if isinstance(self._loader.get_event(), yaml.DocumentStartEvent):
                self._anchors.clear()
                yield self._node(depth=0)

    def _node(self, depth: int, *, as_text: bool = False) -> Node:
        event = self._loader.get_event()
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise UnreadableFileError(line, "a value that starts with * needs quotes")
            node = self._anchors[event.anchor]
            self._count(node.size, depth + node.height, line)
            return node
        self._count(1, depth, line)
        node = Node(None, line)
        if isinstance(event, yaml.ScalarEvent):
            node.value = event.value if as_text else self._scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            self._fill_list(node, depth)
        else:
            self._fill_map(node, depth)
        if event.tag and not event.tag.startswith("tag:yaml.org"):
            # Another tool's tag reads as null, which a policy refuses and other documents ignore.
            node.value = None
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _count(self, values: int, depth: int, line: int) -> None:
        self._values += values
        if depth > MAX_DEPTH:
            raise UnreadableFileError(line, _TOO_DEEP)
        if self._values > MAX_VALUES:
            raise UnreadableFileError(
                line,
                f"the file is over the limit of {MAX_VALUES:,} values, aliases expanded; split it",
            )

    def _scalar(self, event: Any) -> Any:
        """Reads a scalar as kubectl does: a date stays text, and `y` and `n` are booleans."""
        if not event.implicit[0]:
            return event.value
        if event.value in ("y", "Y", "n", "N"):
            return event.value in "yY"
        tag = self._loader.resolve(yaml.ScalarNode, event.value, event.implicit)
        if tag not in _NON_TEXT or ":" in event.value:
            return event.value
        try:
            return self._loader.yaml_constructors[tag](
                self._loader, yaml.ScalarNode(tag, event.value)
            )
        except ValueError:
            return event.value

    def _fill_list(self, node: Node, depth: int) -> None:
        while not self._loader.check_event(yaml.SequenceEndEvent):
            child = self._node(depth + 1)
            node.add(len(node.children), child.line, child)
        self._loader.get_event()
        node.value = [child.value for child in node.children.values()]

    def _fill_map(self, node: Node, depth: int) -> None:
        merged: list[Node] = []
        while not self._loader.check_event(yaml.MappingEndEvent):
            key = self._node(depth + 1, as_text=True)
            child = self._node(depth + 1)
            if not isinstance(key.value, str):
                raise UnreadableFileError(key.line, "a value that starts with { needs quotes")
            if key.value == "<<":
                merged += child.children.values() if isinstance(child.value, list) else [child]
            elif key.value in node.children:
                node.repeated_keys.append((key.value, key.line))
            else:
                node.add(key.value, key.line, child)
        self._loader.get_event()
        for source in merged:
            if not isinstance(source.value, dict):
                raise UnreadableFileError(source.line, "only a map can be merged with <<")
            node.repeated_keys += source.repeated_keys
            for part, child in source.children.items():
                if part not in node.children:
                    node.add(part, source.key_lines[part], child)
        node.value = {part: child.value for part, child in node.children.items()}
