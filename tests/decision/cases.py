"""Draws an object and one to four policies for it. It imports nothing of objmeta.

A stored value that starts with T is a token: no rule has it as a constant, so wherever it shows,
it was copied there.
"""

import random
from typing import NamedTuple

FIELDS = ["metadata.a", "metadata.b", "tags.c", "tags.d", "contentLanguage", "metadata.e"]
OCTET_STREAM = "application/octet-stream"
PNG = {"bytes.type": "image/png", "bytes.coding": "identity"}
GZIPPED = {"bytes.type": "application/gzip", "bytes.coding": "gzip"}


class Rule(NamedTuple):
    sets: dict = {}  # noqa: RUF012
    removes: tuple = ()
    where: dict = {}  # noqa: RUF012
    unless: dict = {}  # noqa: RUF012

    def as_yaml(self):
        values = {}
        for name, value in self.sets.items():
            group, _, member = name.partition(".")
            values[group] = values.get(group, {}) | {member: value} if member else value
        match = {part: it for part, it in (("where", self.where), ("unless", self.unless)) if it}
        parts = {"match": match, "set": values, "remove": list(self.removes)}
        return {name: part for name, part in parts.items() if part}


class Policy(NamedTuple):
    rules: list
    replaces: bool = False
    reads_content: bool = False

    def as_yaml(self):
        return {
            "rules": [rule.as_yaml() for rule in self.rules],
            "directive": "REPLACE" if self.replaces else "REPLACE_NEW",
            **({"readContent": True} if self.reads_content else {}),
        }


class Case(NamedTuple):
    policies: list  # highest first
    key: str
    fields: dict
    content: dict  # what its first bytes would show


def move(source, target, **conditions):
    return Rule({target: f"$({source})"}, (source,), **conditions)


def draw_rules(dice, fields):
    """One idiom of one or two rules."""
    a, b, c = dice.sample(fields, 3)
    value, other = dice.choice("xz"), dice.choice("xz")
    idioms = [
        [Rule({a: value})],
        [Rule({a: value})],
        [Rule({a: value}, where={a: ""})],  # a default
        [Rule({a: value}, where={dice.choice([a, b, b]): other})],
        [Rule({a: value}, unless={dice.choice([a, b, b]): other})],
        [Rule({a: value}, where={b: ""})],
        [Rule({a: value, b: "done"}, where={b: ""})],  # a marker that is set
        [Rule({a: value}, (b,), where={b: other})],  # a marker that is removed
        [Rule({a: f"$({b})"})],
        [Rule({a: f"$({b})-s"})],
        [Rule({a: f"$({b})-$({c})"}, dice.choice([(), (b,), (b, c)]))],
        [Rule({a: f"$({b})", c: "done"}, where={c: ""})],
        [move(b, a)],
        [move(b, a)],
        [move(b, a, where={a: ""})],
        [move(b, a, unless={c: other})],
        [Rule({a: f"$({b})"}), Rule(removes=(b,))],
        [Rule(removes=(a,))],
    ]
    if dice.random() < 0.03:
        return [Rule(removes=(dice.choice(["metadata", "tags"]),))]
    return dice.choice(idioms)


def draw_type_rules(dice, fields):
    marker = dice.choice(fields)
    return dice.choice(
        [
            [Rule({"contentType": "auto"})],
            [Rule({"contentType": "auto", "contentEncoding": "auto"})],
            [Rule({"contentType": OCTET_STREAM})],
            [Rule({"contentType": OCTET_STREAM}), Rule({"contentType": "$(metadata.type)"})],
            [move("metadata.type", "contentType")],
            [Rule(removes=("contentEncoding",))],
            [Rule({marker: "x"}, where={"contentType": "image/png"})],
        ]
    )


def draw_case(seed):
    dice = random.Random(seed)
    names = dice.sample(FIELDS, dice.choice([3, 4, 6]))
    has_types = dice.random() < 0.3
    policies = []
    for _ in range(dice.randint(1, 4)):
        rules = []
        for _ in range(dice.randint(1, 3)):
            draw = draw_type_rules if has_types and dice.random() < 0.5 else draw_rules
            rules += draw(dice, names)
        has_auto = any("auto" in rule.sets.values() for rule in rules)
        policies.append(Policy(rules, dice.random() < 0.1, has_auto and dice.random() < 0.6))

    fields = {}
    for number, name in enumerate(names):
        invalid_as_tag = [] if name.startswith("tags.") else [f"T{number}&"]
        if dice.random() < 0.55:
            fields[name] = dice.choice([f"T{number}"] * 3 + ["x", "z", *invalid_as_tag])
    if has_types:
        fields["contentType"] = dice.choice(["text/html", "image/png", OCTET_STREAM])
        fields |= dice.choice([{}, {"metadata.type": "T7/ok"}, {"metadata.type": "T7"}])
        fields |= dice.choice([{}, {}, {"contentEncoding": "gzip"}])

    # A move that shares no field with any other rule: nothing may keep it from being made.
    bystander = move("tags.p", "tags.q")
    if dice.random() < 0.6:
        fields["tags.p"] = "T9"
        if len(policies) < 4 and dice.random() < 0.5:
            policies.insert(dice.randint(0, len(policies)), Policy([bystander]))
        else:
            dice.choice(policies).rules.append(bystander)
    key = dice.choice(["file", "a.png", "site.css", "site.css.gz"])
    return Case(policies, key, fields, dice.choice([PNG, PNG, GZIPPED]))
