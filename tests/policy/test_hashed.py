"""`match.hashed`, on the file names of published packages.

The names are model-labelled, by folder: a bundler's output is hashed, and an icon set is not.
"""

import hashlib
import json
import lzma

import pytest

from objmeta.policy.hashed import is_hashed
from tests.support.cli import ROOT
from tests.support.rules import outcome, rulebook, warnings

NAMES = json.loads(lzma.decompress((ROOT / "tests/data/published-names.json.xz").read_bytes()))


@pytest.mark.parametrize("build", NAMES["hashed"])
def test_nine_in_ten_of_a_published_build_are_found(build):
    keys = NAMES["hashed"][build]
    assert sum(map(is_hashed, keys)) >= 0.9 * len(keys) > 10


def test_no_plain_name_is():
    keys = [key for names in NAMES["plain"].values() for key in names]
    assert len(keys) > 70_000
    assert [key for key in keys if is_hashed(key) or is_hashed(f"assets/{key}")] == []


@pytest.mark.parametrize(
    ("form", "length"),
    [
        ("static/admin/css/base.{}.css", 12),  # Django
        ("assets/application-{}.js", 64),  # Rails, with Sprockets
        ("assets/logo-{}.png", 8),  # and with Propshaft
        ("css/main.min.{}.css", 64),  # Hugo
        ("posts/photo_hu_{}.jpg", 16),
        ("index.{}.js.br", 8),  # Parcel
        ("_next/static/media/{}-s.p.woff2", 16),
    ],
)
def test_other_builders_forms(form, length):
    hashes = (hashlib.sha256(b"%d" % n).hexdigest()[:length] for n in range(2000))
    assert sum(is_hashed(form.format(each)) for each in hashes) >= 1800


@pytest.mark.parametrize(
    "key",
    ["static/js/Audio.b4uCOY2-.js", "static/css/index.C1JORDN2.css", "018cfc1386683653.woff2"],
)
def test_a_hash(key):
    assert is_hashed(key)


@pytest.mark.parametrize(
    "key",
    """news-20261223.html prices-20261223.pdf post-12345678.html page.3f2a9c1e.html
    sw.3f2a9c1e.js service-worker-BdH3x_9a.js chart-20261223.png app.20261223a1.js
    photo-00000a1f.jpg
    frame-12345678.png lib-1.12.104.js bg-1920x108.png icon-512x512a.png logo-deadbeef.svg
    face2024.png team-face2024.png item-a1234567.jpg Inter-SemiBold.woff2 app-OVERVIEW.js
    assets/app-iPhone15.css assets/photo-DSC01234.jpg assets/lang-en-US-v2.js assets/lib-SVGtoPDF.js
    avatar/5d41402abc4b2a76b9719d911017c592.jpg user-5f2b8c1d9e3a4b00a2c45678.jpg
    app-0f8fad5b-d9cb-469f-a165-70867728950e.js""".split(),  # noqa: SIM905
)
def test_no_hash(key):
    assert not is_hashed(key)


def test_in_a_rule():
    rules = [
        {"match": {"hashed": each}, "set": {"cacheControl": str(each)}} for each in (True, False)
    ]
    results = [outcome(rulebook(*rules), key=key) for key in ("a.3f2a9c1e.js", "a.js")]
    assert results == [{"cacheControl": "True"}, {"cacheControl": "False"}]
    year = {"match": {"hashed": True}, "set": {"cacheControl": "max-age=31536000"}}
    assert warnings({"set": {"cacheControl": "no-cache"}}, year) == []
