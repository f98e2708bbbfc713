"""Each example, applied to a bucket as it stands but for the address."""

import time

import yaml

from tests.support.buckets import S3Bucket, SwiftBucket
from tests.support.cli import ROOT, with_manifests
from tests.support.contents import PDF, PNG

EXAMPLES = ROOT / "examples"
IMMUTABLE = "public, max-age=31536000, immutable"


def apply_example(name, bucket, *arguments):
    example = yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text())
    example["spec"]["bucket"] |= bucket.policy()["spec"]["bucket"]
    result = with_manifests("apply", example, args=["--strict", *arguments], env=bucket.env)
    assert "warning" not in result.stderr
    return result.returncode


def shown(obs, header):
    return {key: state[1].get(header) for key, state in obs.snapshot().items()}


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
    obs.bucket.put(
        "site/a.css.gz", headers={"content-type": "text/css", "content-encoding": "gzip"}
    )
    obs.bucket.put("site/a.zip")
    assert apply_example("static-site", obs) == 0
    assert shown(obs, "content-type")["site/a.css.gz"] == "text/css"
    assert shown(obs, "content-disposition")["site/a.zip"] == 'attachment; filename="a.zip"'
    for key in ("site/a.css.gz", "site/a.zip"):
        obs.bucket.delete(key)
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


def test_single_page_app(obs):
    hashed, plain = (
        ["js/main.3f2a9c1e.chunk.js", "assets/index-BdH3x_9a.css"],
        ["index.html", "sw.js"],
    )
    plain += ["news-20261223.html", "prices-20261223.pdf", "post-12345678.html"]
    for key in hashed + plain:
        obs.bucket.put(key)
    assert apply_example("single-page-app", obs) == 0
    expected = dict.fromkeys(hashed, IMMUTABLE) | dict.fromkeys(plain, "no-cache")
    assert shown(obs, "cache-control") == expected
    assert shown(obs, "content-type")["index.html"] == "text/html; charset=utf-8"


def test_precompressed(obs):
    expected = {
        "app.css.gz": {"content-type": "text/css", "content-encoding": "gzip"},
        "game.wasm.br": {"content-type": "application/wasm", "content-encoding": "br"},
        "backup.tar.gz": {"content-type": "application/gzip"},
    }
    for key in expected:
        obs.bucket.put(key)
    assert apply_example("precompressed", obs) == 0
    assert {key: state[1] for key, state in obs.snapshot().items()} == expected


def test_pages_without_extension(obs):
    blank = "binary/octet-stream"
    before = {"v1.2/about": blank, "font.odd": blank, ".well-known/x": blank, "api/me": "a/json"}
    for key, content_type in before.items():
        obs.bucket.put(key, headers={"content-type": content_type})
    assert apply_example("pages-without-extension", obs) == 0
    assert shown(obs, "content-type") == before | {"v1.2/about": "text/html; charset=utf-8"}


def test_remove_aws_chunked(obs):
    expected = {
        "aws-chunked": None,
        "aws-chunked,gzip": "gzip",
        "gzip, aws-chunked": "gzip",
        "br": "br",
    }
    for encoding in expected:
        obs.bucket.put(encoding, headers={"content-encoding": encoding})
    assert apply_example("remove-aws-chunked", obs) == 0
    assert shown(obs, "content-encoding") == expected


def test_default_caching(obs):
    obs.bucket.put("bare")
    obs.bucket.put("private", headers={"cache-control": "max-age=0, Private"})
    assert apply_example("default-caching", obs) == 0
    expected = {"bare": "public, max-age=3600", "private": "max-age=0, Private"}
    assert shown(obs, "cache-control") == expected


def test_tags_from_path(obs):
    for key in ("teams/search/prod/a", "teams/a,b/dev/b", "teams/search/c"):
        obs.bucket.put(key)
    assert apply_example("tags-from-path", obs) == 0
    assert [state[3] for state in obs.snapshot().values()] == [
        {"team": "a_b", "stage": "dev"},
        {},
        {"team": "search", "stage": "prod"},
    ]


def test_uploads_without_extension(obs):
    for key, content in {"06eca1b4": PNG, "9b1c33d0": PDF, "77aa01fe": b"<html>"}.items():
        obs.bucket.put(key, content)
    assert apply_example("uploads-without-extension", obs) == 0
    assert list(shown(obs, "content-type").values()) == ["image/png", None, "application/pdf"]


def test_stored_values(obs):
    headers = {"content-type": "image/svg+xml", "content-disposition": 'inline; filename="A b.svg"'}
    obs.bucket.put("k", headers=headers, metadata={"old-build": "7", "cache-control": "max-age=5"})
    obs.bucket.put("plain")
    assert apply_example("stored-values", obs) == 0
    assert shown(obs, "cache-control")["plain"] == "max-age=300"
    changed = {
        "content-disposition": 'attachment; filename="A b.svg"',
        "cache-control": "max-age=5",
    }
    assert obs.snapshot()["k"][1:3] == (headers | changed, {"build": "7"})


def test_names_from_a_table(obs, tmp_path):
    obs.bucket.put("06eca1b4")
    (tmp_path / "names.csv").write_text('Key,Name\n06eca1b4,"Report, final.pdf"\n')
    assert apply_example("names-from-a-table", obs, "--keys-from", tmp_path / "names.csv") == 0
    assert shown(obs, "content-disposition") == {
        "06eca1b4": 'attachment; filename="Report, final.pdf"'
    }
