"""What a scan finds, and that its draft mends exactly that."""

import re

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from objmeta.policy.fields import with_changes
from objmeta.policy.lint import cache_control
from objmeta.policy.lint.usage import Census, Usage
from objmeta.policy.lint.warnings import Warnings
from objmeta.policy.models import Policy
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.scan.draft import Draft
from objmeta.policy.scan.faults import Kind, findings_in
from objmeta.policy.scan.survey import Survey
from tests.support.manifests import policy
from tests.support.policy_table import OBS

YEAR = "public, max-age=31536000"
NAMES = ("contentType", "cacheControl", "contentEncoding")


def fields_of(*values):
    return {name: value for name, value in zip(NAMES, values, strict=False) if value is not None}


def survey_of(objects):
    survey = Survey()
    for key in sorted(objects):
        survey.add(key, objects[key])
    survey.finish()
    return survey


@pytest.mark.parametrize(
    ("key", "stored", "kind", "wanted"),
    [
        ("a.css", ["binary/octet-stream"], "blankType", "text/css"),
        ("a.JS", ["text/plain; charset=utf-8"], "wrongType", "text/javascript; charset=utf-8"),
        ("photo", ["image/jpg"], "wrongType", "image/jpeg"),
        ("a.css.br", ["text/css"], "missingEncoding", "br"),
        ("a.css", ["text/css", None, "UTF-8"], "junkEncoding", None),
        ("a.css", ["text/css", None, "gzip,aws-chunked"], "junkEncoding", "gzip"),
        ("a.bin", [None, None, "snappy"], "unknownEncoding", None),
        ("a.png", ["image/png", "max-age=1y"], "ignoredCacheControl", "max-age=31536000"),
        ("a.png", ["image/png", "public; maxage: 60"], "ignoredCacheControl", "public, max-age=60"),
        ("a.png", ["image/png", "no-cache, max-age=60"], "ignoredCacheControl", "no-cache"),
        ("a.png", ["image/png", "forever"], "ignoredCacheControl", None),
        ("a.html", ["text/html", "max-age=1y"], "ignoredCacheControl", "no-cache"),
        ("sw.js", ["text/javascript", YEAR], "longCachedPage", "no-cache"),
        ("a.html", ["text/html", "private, max-age=999999"], "longCachedPage", "private, no-cache"),
        ("a.3f2a9c1e.js", ["text/javascript"], "uncachedHashedAsset", f"{YEAR}, immutable"),
        ("assets/a-BdH3x_9a.css", ["text/css"], "uncachedHashedAsset", f"{YEAR}, immutable"),
    ],
)
def test_a_finding(key, stored, kind, wanted):
    found = findings_in(key, fields_of(*stored))
    assert [(each.kind.label, each.after) for each in found] == [(kind, wanted)]


def test_a_healthy_bucket_gives_no_finding():
    healthy = {
        "index.html": ["text/html; charset=utf-8", "no-cache"],
        "report.3f2a9c1e.html": ["text/html", YEAR],
        "app.js": ["application/javascript"],
        "app.3f2a9c1e.js": ["text/javascript", f"{YEAR}, immutable"],
        "app.css.gz": ["text/css", "max-age=60, stale-while-revalidate=30", "gzip"],
        "assets/my-carousel.js": ["text/javascript", "max-age=60"],
        "backup.tar.gz": ["application/gzip"],
        "sitemap.xml.gz": ["application/gzip"],
        "blob": ["binary/octet-stream"],
        "photo-20241221.jpg": ["image/webp", "max-age=60"],
        "js/sw.js": ["text/javascript", "no-cache"],
        "js/mine.js": ["text/javascript", "private"],
        **{f"js/{number}.js": ["text/javascript", YEAR] for number in range(30)},
    }
    assert survey_of({key: fields_of(*values) for key, values in healthy.items()}).findings == {}


def test_the_few_that_differ_from_their_siblings():
    objects = {f"img/{n}.png": fields_of("image/png", "max-age=60") for n in range(20)}
    objects |= {"img/odd.png": fields_of("image/png"), "other/fine.png": fields_of("image/png")}
    (example,) = survey_of(objects).findings[Kind.UNLIKE_SIBLINGS].examples
    assert example == ("img/odd.png", "cacheControl", None, "max-age=60")
    objects |= {f"img/odd{n}.png": fields_of("image/png") for n in range(2)}
    assert survey_of(objects).findings == {}


_WORDS = ["public", "private", "no-cache", "No-Store", "max-age", "maxage", "s-maxage", "immutable"]
_WORDS += [
    "max-stale",
    "60",
    "31536000",
    "1y",
    "7d",
    "=",
    "=",
    ": ",
    ", ",
    ",",
    "; ",
    " ",
    '"',
    "x",
]
CACHING = st.lists(st.sampled_from(_WORDS), min_size=1, max_size=6).map("".join).map(str.strip)


@settings(max_examples=1000)
@given(CACHING)
def test_a_mended_cache_control_is_sound(value):
    mended = cache_control.mended(value)
    assert mended is None or not cache_control.fault_in(mended)


ODD = st.text("a1*?[{\\,'\"#: $(|!é\x1b\u2028\udcff", min_size=1, max_size=4).map(str.strip)
KEYS = st.builds(
    "{}{}{}".format,
    st.sampled_from(["", "assets/", "a b/", "x\n#/"]),
    st.sampled_from(["index", "sw", "app.3f2a9c1e", "a-BdH3x_9a", "sitemap", "{*}", "\udcff"]),
    st.sampled_from(["", ".html", ".js", ".CSS", ".jpg", ".html.gz", ".js.br", ".tar.gz", ".pbf"]),
)
OBJECTS = st.dictionaries(
    KEYS,
    st.builds(
        fields_of,
        st.sampled_from([None, "binary/octet-stream", "text/html", "image/jpg", "Image/JPG; a=b"])
        | st.sampled_from(["application/gzip", "text/js"])
        | ODD,
        st.sampled_from([None, "no-cache", YEAR, YEAR.upper(), "max-age=1y", "3600"])
        | CACHING
        | ODD,
        st.sampled_from([None, "gzip", "GZ", "br", "utf-8", "aws-chunked,gzip", "lz4"]) | ODD,
    ),
    min_size=1,
    max_size=12,
)


def enforced(text, objects):
    """The objects after one pass of the policy, which must give no warning."""
    rulebook = Rulebook(Policy.model_validate(yaml.safe_load(text)).spec)
    census, usage, after = Census(rulebook), Usage(), dict(objects)
    for key, fields in objects.items():
        if intent := rulebook.intent(key, 0):
            census.count(key, 0, intent, usage)
            assert not intent.settled(fields, 0).unstable
            after[key] = with_changes(fields, intent.drift(fields, 0))
    warnings = Warnings(rulebook)
    assert warnings.of_spec + warnings.of_pass(usage, usage.matched.total()) == []
    return after


@settings(max_examples=300)
@given(OBJECTS)
def test_the_draft_is_sound_and_mends_the_reported_faults_and_nothing_else(objects):
    survey = survey_of(objects)
    draft = Draft(Policy.model_validate(policy(OBS)), survey)
    text = draft.as_yaml("a\nb")
    assert text.isascii()
    assert yaml.safe_load(text)["spec"]["mode"] == "Audit"

    after = enforced(text, objects)

    for key, fields in objects.items():
        faults = [each for each in findings_in(key, fields) if each.kind.is_fault]
        for name in NAMES:
            reported = [each.after for each in faults if each.remedy.field == name]
            assert after[key].get(name) in (fields.get(name), *reported)
    is_whole = all(draft.mended(k) == f.count for k, f in survey.findings.items() if k.is_fault)
    assert is_whole != ("No rule is safe" in text)
    if is_whole:
        assert not any(kind.is_fault for kind in survey_of(after).findings)
    else:  # Only for values that no pattern can spell.
        values = "".join(value for fields in objects.values() for value in fields.values())
        assert re.search(r"[^ -~]|[|!$*?\\]", values)


def test_the_advice_works_once_it_is_uncommented():
    objects = {f"img/{n}.png": fields_of("image/png", "max-age=60") for n in range(20)}
    objects |= {
        "img/o (d).png": fields_of("image/png"),
        "a.3f2a9c1e.js": fields_of("text/javascript"),
    }
    text = Draft(Policy.model_validate(policy(OBS)), survey_of(objects)).as_yaml("")
    assert enforced(text, objects) == objects
    after = enforced(re.sub(r"(?m)^    # (?=[- ] )", "    ", text), objects)
    assert survey_of(after).findings == {}
    assert sum(after[key] != objects[key] for key in objects) == 2
