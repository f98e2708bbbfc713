"""The oracle's own reading of a policy. It imports nothing of objmeta.

It understands the rules that the model test draws: `selector.prefix`, `set`, `remove`, a `where`
or `unless` that names whole values, a value that is one stored field, `REPLACE`, and `auto` for a
PNG without an extension.
"""

import re

_REPLACED = ("metadata.", "cacheControl", "contentLanguage")
_UNTYPED = (None, "application/octet-stream")


def selects(spec, key):
    return key.startswith(spec.get("selector", {}).get("prefix", ""))


def writes(spec):
    return spec.get("mode") != "Audit" and not spec.get("suspend")


def wanted(spec, key, fields):
    """What the rules make of the fields, with None for a removal."""
    if not selects(spec, key):
        return {}
    found = {}
    for rule in spec["rules"]:
        seen = {name: value for name, value in (fields | found).items() if value is not None}
        match = rule.get("match", {})
        if any(seen.get(name, "") != value for name, value in match.get("where", {}).items()):
            continue
        if any(seen.get(name, "") == value for name, value in match.get("unless", {}).items()):
            continue
        found |= dict.fromkeys(rule.get("remove", ()))
        for name, text in _sets(rule).items():
            if (value := _value(spec, name, text, seen)) is not None:
                found[name] = value
    return dict.fromkeys(name for name in fields if _is_replaced(spec, name)) | found


def is_met(due, fields):
    return all(fields.get(name) == value for name, value in due.items())


def uses(spec, key, name):
    """Whether the policy may read or write the field."""
    return selects(spec, key) and (name in _mentioned(spec) or _is_replaced(spec, name))


def share_fields(ours, theirs, key, fields):
    names = {*fields, *_mentioned(ours), *_mentioned(theirs)}
    return any(uses(ours, key, name) and uses(theirs, key, name) for name in names)


def moves(spec, key):
    """By target, the source that the policy copies there and removes."""
    return {
        target: source
        for rule in (spec["rules"] if selects(spec, key) else ())
        for target, text in _sets(rule).items()
        if (source := _source(text))
        and (source in rule.get("remove", ()) or _is_replaced(spec, source))
    }


def sources_that_must_stay(spec, key, fields):
    """Those whose value is invalid for its target, or would be overwritten there."""
    constants = {
        name
        for rule in spec["rules"]
        for name, text in _sets(rule).items()
        if "match" not in rule and not _source(text)
    }
    return {
        source
        for target, source in moves(spec, key).items()
        if target in constants or not _is_valid(target, fields.get(source, ""))
    }


def _sets(rule):
    values = rule.get("set", {})
    return {
        f"{name}.{member}" if member else name: text
        for name, value in values.items()
        for member, text in (value.items() if isinstance(value, dict) else [(None, value)])
    }


def _source(text):
    return (found := re.fullmatch(r"\$\((.*)\)", text)) and found[1]


def _value(spec, name, text, seen):
    if text == "auto":
        return "image/png" if spec.get("readContent") and seen.get(name) in _UNTYPED else None
    if source := _source(text):
        return seen[source] if source in seen and _is_valid(name, seen[source]) else None
    return text


def _is_valid(name, value):
    return not (name.startswith("tags.") and "!" in value)


def _named(spec):
    return {name for rule in spec["rules"] for name in (*_sets(rule), *rule.get("remove", ()))}


def _mentioned(spec):
    matches = [rule.get("match", {}) for rule in spec["rules"]]
    tested = {name for match in matches for conditions in match.values() for name in conditions}
    copied = {_source(text) for rule in spec["rules"] for text in _sets(rule).values()} - {None}
    return _named(spec) | tested | copied


def _is_replaced(spec, name):
    replaces = spec.get("directive") == "REPLACE"
    return replaces and name.startswith(_REPLACED) and name not in _named(spec)
