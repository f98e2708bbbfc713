"""The guides' commands print what the guides show. tests/cluster has those that need kubectl."""

import pytest

from tests.support.cdns import TOKEN
from tests.support.contents import PNG
from tests.support.guides import ENDPOINT, GUIDES, Guide


@pytest.fixture
def site(obs):
    obs.bucket = obs.emulator.create_bucket("www-example")
    for key in ("index.html", "app.3f2a9c1e.css"):
        obs.bucket.put(key, b"content")
    return obs


@pytest.fixture
def uploads(obs):
    obs.bucket = obs.emulator.create_bucket("uploads-example")
    obs.bucket.put("06eca1b437c7", PNG)
    obs.bucket.put("5d41402abc4b", b"<!doctype html><script>alert(1)</script>")
    return obs


def follow(name, obs, folder, blocks=(0,), **addresses):
    guide = Guide(name, folder, {ENDPOINT: obs.endpoint, **addresses})
    for block in blocks:
        guide.run(block, obs.env)
    return guide


def test_every_guide_has_a_test():
    untested = {page.stem for page in GUIDES.glob("*.md") if f"test_{page.stem}" not in globals()}
    assert untested == {"uploads"}


def test_site(site, tmp_path):
    follow("site", site, tmp_path)
    assert site.cache_controls() == {"no-cache", "max-age=31536000, immutable"}


def test_types(uploads, tmp_path):
    follow("types", uploads, tmp_path)
    assert "content-type" not in uploads.bucket.get("5d41402abc4b").headers


def test_names(uploads, tmp_path):
    follow("names", uploads, tmp_path)
    assert "Floor plan.png" in uploads.bucket.get("06eca1b437c7").headers["content-disposition"]


def test_cdn(site, cdn, tmp_path):
    assert "content-type" not in cdn.read("/")
    follow("cdn", site, tmp_path, **{"https://www.example.com": cdn.url, "your-purge-token": TOKEN})
    assert cdn.read("/")["content-type"] == "text/html"


def test_change(site, tmp_path):
    before = site.snapshot()
    guide = follow("change", site, tmp_path)
    assert site.cache_controls() == {"max-age=300"}
    guide.run(2, site.env)
    assert site.snapshot() == before
