from collections import Counter

import pytest

from objmeta.engine.connection import Connection
from objmeta.engine.listing import sampling
from objmeta.engine.pacing import Pacer
from tests.support.buckets import S3Bucket, SwiftBucket
from tests.support.cli import ROOT, json_lines, objmeta
from tests.support.contents import GZIPPED, PNG
from tests.support.engine import claim_of, open_runtime, source_of
from tests.support.picture import picture


def scan(obs, *more, url="obs://bucket"):
    return objmeta("scan", url, "--endpoint", obs.endpoint, *more, env=obs.env | {"COLUMNS": "80"})


@pytest.mark.parametrize("provider", ["s3", "swift"])
def test_from_a_scan_to_a_mended_bucket(swift, provider):
    bucket = S3Bucket(swift) if provider == "s3" else SwiftBucket(swift)
    bucket.put("site/a.css", headers={"content-type": "text/plain", "cache-control": "max-age=1d"})
    bucket.put("site/b.css", headers={"content-type": "text/css"})
    bucket.put("other.css", headers={"content-type": "text/plain"})
    env = bucket.env | {"AWS_ENDPOINT_URL": swift.url}
    command = ("scan", f"{provider}://{bucket.name}/site/")

    lines = json_lines(objmeta(*command, "-o", "json", env=env))
    draft = objmeta(*command, "-o", "policy", env=env)

    assert [(each["kind"], each["objects"]) for each in lines if each["type"] == "fault"] == [
        ("wrongType", 1),
        ("ignoredCacheControl", 1),
    ]
    assert lines[-1] == {"type": "summary", "read": 2, "unread": 0, "complete": True}
    assert draft.returncode == 1
    enforcing = draft.stdout.replace("  mode: Audit", "  mode: Enforce")
    assert objmeta("apply", "--strict", "-f", "-", stdin=enforcing, env=env).returncode == 0
    assert bucket.get("site/a.css")[1] == {
        "content-type": "text/css",
        "cache-control": "max-age=86400",
    }
    assert bucket.get("other.css")[1]["content-type"] == "text/plain"
    second = objmeta(*command, "--all", env=env)
    assert (second.returncode, second.stdout.splitlines()[-1]) == (0, "No faults.")


def test_keys_and_values_stay_text_within_80_columns_and_nothing_is_written(obs):
    for number in range(30):
        headers = {"cache-control": "[red]x\x9b2J\u202e " * 20, "content-type": "漢字/" * 30}
        obs.bucket.put(f"{'漢' * 60}\x1b]0;[/b]\n.e\x07{number}", b"", headers)
    result = scan(obs)
    assert (result.returncode, obs.emulator.writes) == (1, [])
    lines = result.stdout.splitlines()
    assert all(line.isprintable() for line in lines)
    assert max(len(line) + sum(c in "漢字" for c in line) for line in lines) <= 80
    assert "[red]x" in result.stdout


def test_an_object_that_cannot_be_read_is_an_error(obs):
    obs.fill(2)
    obs.deny("obs:object:GetObject")
    result = scan(obs)
    assert result.returncode == 2
    assert "obs:object:GetObject" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["bucket"], "write obs://BUCKET/PREFIX"),
        (["obs://bucket"], "OBS needs --endpoint"),
        (["obs://B", "--endpoint=127.0.0.1"], "the bucket's name"),
        (["obs://bucket", "--endpoint=127.0.0.1/a"], "--endpoint: must be a host"),
    ],
)
def test_bad_input(arguments, words):
    result = objmeta("scan", *arguments)
    assert (result.returncode, result.stdout) == (2, "")
    assert words in result.stderr


async def sample_of(obs):
    claim = claim_of(obs.policy())
    async with open_runtime() as runtime:
        spec = claim.policy.spec
        pacer = Pacer(spec.limits, runtime.budget)
        connection = Connection(spec.bucket, source_of(obs.env), runtime, pacer)
        return await sampling.sample(connection, claim.rulebook)


async def test_a_sample_is_spread_over_the_folders_with_a_bounded_listing(obs, monkeypatch):
    monkeypatch.setattr(sampling, "SAMPLE_SIZE", 40)
    monkeypatch.setattr(sampling, "PAGES_A_STAGE", 5)
    obs.emulator.page_size = 10
    obs.fill(1000, "a/")
    for folder in range(100):
        obs.fill(10, f"b/{folder}/")
    obs.fill(3, "z/")
    chosen = await sample_of(obs)
    by_folder = Counter(key.rpartition("/")[0] for key in chosen.keys)
    assert (len(chosen.keys), chosen.is_all_listed) == (40, False)
    assert (by_folder["z"], max(by_folder.values())) == (3, 4)
    assert len(obs.emulator.requests) <= 20


async def test_a_sample_of_one_huge_folder_ends_at_the_stated_number_of_pages(obs, monkeypatch):
    monkeypatch.setattr(sampling, "PAGES_A_STAGE", 5)
    obs.emulator.page_size = 10
    obs.fill(1000, "")
    chosen = await sample_of(obs)
    assert (chosen.listed, chosen.is_all_listed) == (200, False)


def test_the_readmes_picture_is_todays_output():
    assert (ROOT / "docs" / "scan.svg").read_text() == picture(), "run make picture"


def test_uploads_without_an_extension_with_and_without_content(obs):
    obs.bucket.put("06eca1b4", PNG, {"cache-control": "public, max-age=31536000, immutable"})
    obs.bucket.put("site.min.css", GZIPPED, {"content-type": "text/css"})
    plain = scan(obs)
    assert (plain.returncode, "1 object would stay untyped" in plain.stdout) == (0, True)
    assert ("--content" in plain.stdout, "max-age=31536000" in plain.stdout) == (True, True)
    draft = scan(obs, "--content", "-o", "policy").stdout.replace("mode: Audit", "mode: Enforce")
    assert objmeta("apply", "--strict", "-f", "-", stdin=draft).returncode == 0
    assert obs.bucket.get("06eca1b4").headers["content-type"] == "image/png"
    assert obs.bucket.get("site.min.css").headers["content-encoding"] == "gzip"
    assert scan(obs, "--content").stdout.splitlines()[-1] == "No faults."


def test_a_folder_marker_and_a_symlink_are_no_faults(swift):
    bucket = SwiftBucket(swift)
    bucket.put("vendor/chart.js", b"", {"content-type": "application/directory"})
    bucket.put("link.css", b"", {"x-symlink-target": f"{bucket.name}/elsewhere"})
    lines = json_lines(objmeta("scan", f"swift://{bucket.name}", "-o", "json", env=bucket.env))
    assert lines == [{"type": "summary", "read": 2, "unread": 0, "complete": True}]
