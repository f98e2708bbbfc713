"""The three promises, on generated objects and policies, under every reading of OBS's pages."""

import asyncio
import copy
import dataclasses
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from objmeta.engine.memory import Memory
from objmeta.sandbox.obs import Quirks
from tests.support.engine import run_pass

WIRE_NAMES = {
    "cacheControl": "cache-control",
    "contentDisposition": "content-disposition",
    "contentEncoding": "content-encoding",
    "contentLanguage": "content-language",
    "contentType": "content-type",
    "expires": "expires",
    "websiteRedirectLocation": "x-obs-website-redirect-location",
}
TEXT = st.text(
    st.characters(min_codepoint=32, max_codepoint=126, exclude_characters="$"), max_size=12
)
VALUES = {
    **dict.fromkeys(
        [*WIRE_NAMES, "metadata.a", "metadata.b-1", "metadata.c_"], TEXT.map("v/{}.".format)
    ),
    **dict.fromkeys(["tags.a", "tags.B é"], st.text("ab &+%é", max_size=4).map(str.strip)),
    "expires": st.sampled_from(["Thu, 31 Jan 2030 00:00:00 GMT", "Fri, 01 Feb 2030 00:00:00 GMT"]),
    "websiteRedirectLocation": TEXT.map("/r{}.".format),
    "storageClass": st.sampled_from(["STANDARD", "WARM", "COLD"]),
}
OBJECTS = st.lists(
    st.tuples(
        st.fixed_dictionaries({}, optional=VALUES), st.sampled_from([False, False, False, True])
    ),
    min_size=3,
    max_size=6,
)
DECLARED = st.lists(st.sampled_from(list(VALUES)), min_size=1, max_size=4, unique=True).flatmap(
    lambda names: st.fixed_dictionaries({name: st.none() | VALUES[name] for name in names})
)
SWITCHES = [field.name for field in dataclasses.fields(Quirks)]
REPLACED = (
    "cacheControl",
    "contentDisposition",
    "contentLanguage",
    "expires",
    "website",
    "metadata.",
)


def group(fields, prefix):
    return {name.removeprefix(prefix): v for name, v in fields.items() if name.startswith(prefix)}


def store(bucket, key, fields, has_expiry):
    headers = {wire: fields[name] for name, wire in WIRE_NAMES.items() if name in fields}
    expiry = datetime(2040, 1, 1, tzinfo=UTC) if has_expiry else None
    custom, tags = group(fields, "metadata."), group(fields, "tags.")
    bucket.put(
        key, b"body", headers, custom, tags, fields.get("storageClass", "STANDARD"), expiry=expiry
    )


def stored_fields(stored, quirks):
    fields = {
        name: stored.headers[wire] for name, wire in WIRE_NAMES.items() if wire in stored.headers
    }
    if quirks.default_content_type and fields.get("contentType") == "binary/octet-stream":
        del fields["contentType"]  # No reader can tell this from no type at all.
    fields |= {f"metadata.{name}": value for name, value in stored.metadata.items()}
    fields |= {f"tags.{name}": value for name, value in stored.tags.items()}
    return fields | {
        "storageClass": stored.storage_class,
        "body": stored.body,
        "expiry": stored.expiry,
    }


def as_rule(declared):
    values = {name: value for name, value in declared.items() if value is not None}
    nested = {
        name: members for name in ("metadata", "tags") if (members := group(values, f"{name}."))
    }
    to_set = {name: value for name, value in values.items() if "." not in name} | nested
    return {"remove": [name for name in declared if name not in values]} | (
        {"set": to_set} if to_set else {}
    )


def wanted_of(before, declared, directive):
    unnamed = [name for name in before if directive == "REPLACE" and name.startswith(REPLACED)]
    wanted = dict.fromkeys(unnamed) | declared
    if wanted.get("storageClass", "") is None:
        wanted["storageClass"] = "STANDARD"
    return wanted


def is_excused(result, before, quirks):
    """The only cases in which OBS leaves no safe way to make a change."""
    return {
        "Archived": before["storageClass"] == "COLD",
        "HasExpiry": before["expiry"] is not None,
        "HiddenMetadata": quirks.forces_attachment,
        "NotConverging": quirks.replace_keeps_standard_headers or quirks.forces_attachment,
    }.get(result.reason, False)


def check_promises(obs, quirks, objects, declared, directive, versioned):
    obs.emulator.quirks = quirks
    bucket = obs.emulator.create_bucket("bucket", versioned=versioned)
    for number, (fields, has_expiry) in enumerate(objects):
        store(bucket, f"k{number}", fields, has_expiry)
    initial = {key: copy.deepcopy(stored_fields(bucket.get(key), quirks)) for key in bucket.index}
    policy, memory = obs.policy(as_rule(declared), directive=directive), Memory()

    report = asyncio.run(run_pass(policy, memory=memory))
    for key, before in initial.items():
        after, wanted = (
            stored_fields(bucket.get(key), quirks),
            wanted_of(before, declared, directive),
        )
        unnamed = (before.keys() | after.keys()) - wanted.keys()
        assert {name: after.get(name) for name in unnamed} == {
            name: before.get(name) for name in unnamed
        }
        if (result := report.results.get(key)) and result.outcome != "corrected":
            assert is_excused(result, before, quirks), result
        else:
            assert {name: after.get(name) for name in wanted} == wanted

    obs.emulator.requests.clear()
    asyncio.run(run_pass(policy, memory=memory))
    assert not obs.emulator.writes


CASES = (OBJECTS, DECLARED, st.sampled_from(["REPLACE_NEW", "REPLACE"]), st.booleans())


@pytest.mark.parametrize("switch", [None, *SWITCHES])
@settings(max_examples=20)
@given(case=st.tuples(*CASES))
def test_with_each_switch_alone(obs, switch, case):
    check_promises(obs, Quirks(**{switch: not getattr(Quirks, switch)} if switch else {}), *case)


@settings(max_examples=300)
@given(quirks=st.builds(Quirks, **dict.fromkeys(SWITCHES, st.booleans())), case=st.tuples(*CASES))
def test_with_any_combination_of_switches(obs, quirks, case):
    check_promises(obs, quirks, *case)
