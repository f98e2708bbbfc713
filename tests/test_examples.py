"""Each example, applied to a bucket as it stands but for the address."""

import time

import yaml

from tests.support.buckets import S3Bucket, SwiftBucket
from tests.support.cli import ROOT, with_manifests

EXAMPLES = ROOT / "examples"
IMMUTABLE = "public, max-age=31536000, immutable"


def apply_example(name, bucket):
    example = yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text())
    example["spec"]["bucket"] |= bucket.policy()["spec"]["bucket"]
    return with_manifests("apply", example, env=bucket.env).returncode


def test_every_example_has_a_test_here():
    assert [
        file.name
        for file in EXAMPLES.glob("*.yaml")
        if f"test_{file.stem.replace('-', '_')}" not in globals()
    ] == []


def test_the_demo_ships_the_example():
    shipped = ROOT / "operator/objmeta/sandbox/static-site.yaml"
    assert shipped.read_text() == (EXAMPLES / "static-site.yaml").read_text(), "run make generate"


def test_static_site(obs):
    for key in ("site/index.html", "site/assets/a.js", "elsewhere.html"):
        obs.bucket.put(key, headers={"expires": "0"})
    assert apply_example("static-site", obs) == 0
    assert {key: state[1] for key, state in obs.snapshot().items()} == {
        "site/index.html": {
            "content-type": "text/html",
            "cache-control": "public, max-age=300",
            "expires": "0",
        },
        "site/assets/a.js": {"content-type": "text/javascript", "cache-control": IMMUTABLE},
        "elsewhere.html": {"expires": "0"},
    }


def test_download_names(obs):
    for key in ("downloads/v1/é.zip", "downloads/a b.pdf", "downloads/a.sha256"):
        obs.bucket.put(key)
    assert apply_example("download-names", obs) == 0
    assert [state[1].get("content-disposition") for state in obs.snapshot().values()] == [
        'inline; filename="a b.pdf"',
        None,
        "attachment; filename=\"_.zip\"; filename*=UTF-8''%C3%A9.zip",
    ]


def test_tagging_and_tiering(obs):
    obs.bucket.put("backups/big.tar", bytes(2**20), tags={"temporary": "yes"})
    obs.bucket.put("backups/small.tar")
    assert apply_example("tagging-and-tiering", obs) == 0
    tags = {"team": "platform", "cost-centre": "4711"}
    states = [state[3:5] for key, state in obs.snapshot().items() if key.startswith("backups/")]
    assert states == [(tags, "WARM"), (tags, "STANDARD")]


def test_audit_only(obs):
    obs.bucket.put("a.png", metadata={"uploader-email": "someone@example.com"})
    assert (apply_example("audit-only", obs), obs.emulator.writes) == (1, [])


def test_swift_expiring_exports(swift):
    bucket = SwiftBucket(swift)
    bucket.put("exports/a.csv")
    assert apply_example("swift-expiring-exports", bucket) == 0
    assert round((int(bucket.head("exports/a.csv")["x-delete-at"]) - time.time()) / 86400) == 30


def test_s3_assets(moto):
    bucket = S3Bucket(moto)
    bucket.put("assets/a.css")
    assert apply_example("s3-assets", bucket) == 0
    assert bucket.get("assets/a.css")[1] == {"content-type": "text/css", "cache-control": IMMUTABLE}
