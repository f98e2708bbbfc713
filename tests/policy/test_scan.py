"""What a scan finds, and that its draft mends exactly that."""

import gzip
import re

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from objmeta.policy.content.signatures import facts_in
from objmeta.policy.fields import with_changes
from objmeta.policy.lint import cache_control
from objmeta.policy.lint.usage import Census, Usage
from objmeta.policy.lint.warnings import Warnings
from objmeta.policy.models import Policy
from objmeta.policy.rulebook import Rulebook
from objmeta.policy.scan.draft import Draft
from objmeta.policy.scan.faults import Kind, findings_in
from objmeta.policy.scan.precompressed import original_of
from objmeta.policy.scan.survey import Survey
from tests.support.contents import GZIPPED, JPEG, PNG, TEXT
from tests.support.manifests import policy
from tests.support.policy_table import OBS
from tests.support.rules import outcome

YEAR = "public, max-age=31536000"
NAMES = ("contentType", "cacheControl", "contentEncoding")


def fields_of(*values):
    return {name: value for name, value in zip(NAMES, values, strict=False) if value is not None}


def survey_of(objects, **options):
    survey = Survey(**options)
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
        ("a.css.br", ["text/css", "max-age=1"], "maybePrecompressed", "br"),
        ("a.tar.gz", ["application/gzip", None, "gz"], "unknownEncoding", "gzip"),
        ("blob", ["binary/octet-stream"], "untyped", "binary/octet-stream"),
        ("a.css", ["text/css", None, "UTF-8"], "junkEncoding", None),
        ("a.css", ["text/css", None, "gzip,aws-chunked"], "junkEncoding", "gzip"),
        ("a.bin", ["a/b", None, "snappy"], "unknownEncoding", None),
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
        found = findings_in(key, fields, original_of(key) in objects)
        faults = [each for each in found if each.kind.is_fault]
        for name in NAMES:
            reported = [each.after for each in faults if each.field == name]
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


def received(content, fields):
    """By a client that decodes what it knows. None if that fails."""
    codings = [each.strip().lower() for each in fields.get("contentEncoding", "").split(",")]
    if "br" in codings:
        return None
    if "gzip" in codings:
        return gzip.decompress(content) if content == GZIPPED else None
    return content


DOWNLOADS = st.builds(
    "{}{}{}".format,
    st.sampled_from(["", "repodata/", "site/", "a[b]/"]),
    st.sampled_from(["primary", "records", "app"]),
    st.sampled_from(
        [".xml.gz", ".xml", ".json.gz", ".json", ".JSON.GZ", ".js.br", ".js", ".tar.gz", ".bin", ""]
    ),
)
STORED = st.tuples(
    st.sampled_from([GZIPPED, GZIPPED, TEXT]),
    st.builds(
        fields_of,
        st.sampled_from([None, "binary/octet-stream", "application/gzip", "application/json"]),
        st.none(),
        st.sampled_from([None, None, None, "gzip", "gz", "aws-chunked", "utf-8"]),
    ),
    st.sampled_from([{}, {"metadata.content-encoding": "gzip"}]),
)


@settings(max_examples=300)
@given(st.dictionaries(DOWNLOADS, STORED, min_size=1, max_size=14), st.booleans(), st.data())
def test_whatever_the_bucket_the_draft_changes_the_bytes_of_no_download(
    bucket, reads_content, data
):
    objects = {
        key: fields | custom | (facts_in(content) if reads_content else {})
        for key, (content, fields, custom) in bucket.items()
    }
    unread = data.draw(st.sets(st.sampled_from(sorted(objects)), max_size=len(objects) - 1))
    sample = {key: fields for key, fields in objects.items() if key not in unread}
    survey = survey_of(sample, listed=set(objects) if unread else None, reads_content=reads_content)
    text = Draft(Policy.model_validate(policy(OBS)), survey).as_yaml("")
    book = Rulebook(Policy.model_validate(yaml.safe_load(text)).spec)
    for key, fields in objects.items():
        plain, dot, last = key.rpartition(".")
        is_copy_of_another = last.lower() in ("gz", "br") and plain in objects
        if not is_copy_of_another and not (dot and last in ("xml", "json", "js")):
            before = received(bucket[key][0], fields)
            assert before is None or received(bucket[key][0], outcome(book, fields, key)) == before


def drafted(objects, **options):
    text = Draft(Policy.model_validate(policy(OBS)), survey_of(objects, **options)).as_yaml("")
    return text, enforced(text, objects)


def test_only_a_file_beside_its_original_gets_an_encoding():
    keys = ["js/a.js", "js/a.js.gz", "data/b.js.gz", "a.css", "a.css.br", "repodata/primary.xml.gz"]
    text, after = drafted({key: {} for key in keys})
    assert {key for key in keys if "contentEncoding" in after[key]} == {"js/a.js.gz", "a.css.br"}
    assert "include: ['*.css.br', js/*.js.gz]" in text


def test_headers_that_were_stored_as_custom_keys_are_moved_by_one_rule_each():
    objects = {f"k{n}": {"metadata.cache-control": f"max-age={n}"} for n in range(1, 9)}
    objects["photo"] = {"contentType": "binary/octet-stream", "metadata.content-type": "image/png"}
    objects["page"] = {"metadata.content-type": "text/html"}
    objects["mine"] = {"cacheControl": "private", "metadata.cache-control": "public"}
    text, after = drafted(objects)
    assert after == objects | {
        **{f"k{n}": {"cacheControl": f"max-age={n}"} for n in range(1, 9)},
        "photo": {"contentType": "image/png"},
    }
    assert len(yaml.safe_load(text)["spec"]["rules"]) == 2


def test_with_content_the_draft_reads_content():
    objects = {
        "06eca1b4": facts_in(PNG),
        "photo.png": {"contentType": "image/png", "contentEncoding": "gzip"} | facts_in(JPEG),
        "site.min.css": {"contentType": "text/css"} | facts_in(GZIPPED),
    }
    text, after = drafted(objects, reads_content=True)
    assert yaml.safe_load(text)["spec"]["readContent"] is True
    assert [(each["contentType"], each.get("contentEncoding")) for each in after.values()] == [
        ("image/png", None),
        ("image/jpeg", None),
        ("text/css", "gzip"),
    ]


def test_hashed_assets_get_one_readable_rule_and_the_pages_another():
    objects = {"index.html": fields_of("text/html"), "a.3f2a9c1e.js": fields_of("text/javascript")}
    objects["b.4f2a9c1e.js"] = fields_of("text/javascript", "max-age=60")
    text, after = drafted(objects)
    assert (after, text.count("hashed: true")) == (objects, 1)
    after = enforced(re.sub(r"(?m)^    # (?=[- ] )", "    ", text), objects)
    assert [each["cacheControl"][-8:] for each in after.values()] == ["no-cache", *["mmutable"] * 2]
