"""Chromium loads a site from a real store: broken before `apply`, and working after."""

import gzip
import json
import os
import re
import subprocess

import pytest
import yaml

from tests.servers.install import debian_tool, sample_files
from tests.support.cli import ROOT, with_manifests
from tests.support.real_buckets import MinioBucket

pytestmark = pytest.mark.real_stores

PAGE = """<!doctype html>
<link rel="stylesheet" href="site.css.gz">
<script type="module" src="app.js"></script>
<body><script>
const report = wasm => console.log("works: " + JSON.stringify({
  style: getComputedStyle(document.body).color == "rgb(1, 2, 3)",
  module: window.hasRun == true,
  wasm,
}));
onload = () => WebAssembly.instantiateStreaming(fetch("empty.wasm.gz"))
  .then(() => report(true), () => report(false));
</script>"""
FILES = {
    "site.css.gz": gzip.compress(b"body { color: rgb(1, 2, 3) }"),
    "app.js": b"window.hasRun = true;",
    "empty.wasm.gz": gzip.compress(b"\0asm\1\0\0\0"),
}


def what_works(url, profile):
    quiet = ["background-networking", "component-update", "sync", "quic", "gpu"]
    command = [
        debian_tool("chromium"),
        "--headless",
        "--no-first-run",
        *(f"--disable-{feature}" for feature in quiet),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"--user-data-dir={profile}",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
        "--enable-logging=stderr",
        "--remote-debugging-port=0",  # It then stays, until it is ended.
        url,
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as browser:
        try:
            reports = (re.search(r"works: (\{.*\})", line) for line in browser.stderr)
            return json.loads(next(filter(None, reports))[1])
        finally:
            browser.terminate()


def make_public(bucket):
    public = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject"}
    statement = public | {"Resource": f"arn:aws:s3:::{bucket.name}/*"}
    bucket.client.put_bucket_policy(
        Bucket=bucket.name, Policy=json.dumps({"Version": "2012-10-17", "Statement": [statement]})
    )


def test_a_broken_site_works_after_apply(minio, tmp_path):
    bucket = MinioBucket(minio)
    bucket.put("index.html", PAGE.encode(), ContentType="text/html")
    for key, content in FILES.items():
        bucket.put(key, content)
    make_public(bucket)
    url, parts = f"{minio.url}/{bucket.name}/index.html", ("style", "module", "wasm")
    assert what_works(url, tmp_path / "before") == dict.fromkeys(parts, False)

    rules = yaml.safe_load((ROOT / "examples/precompressed.yaml").read_text())["spec"]["rules"]
    assert with_manifests("apply", bucket.policy(*rules), env=bucket.env).returncode == 0

    assert what_works(url, tmp_path / "after") == dict.fromkeys(parts, True)


UPLOADS_PAGE = """<!doctype html>
<link rel="stylesheet" href="site.min.css"><img src="0.png">
<iframe src="a1"></iframe><iframe src="b2"></iframe><iframe src="c3"></iframe>
<iframe src="d4"></iframe><iframe src="picture" id="picture"></iframe>
<iframe src="control"></iframe>
<script>
var ran = [];
onload = () => console.log("works: " + JSON.stringify({
  style: getComputedStyle(document.body).color == "rgb(1, 2, 3)",
  image: document.images[0].naturalWidth > 0,
  shown: picture.contentDocument?.contentType == "image/png",
  ran,
}));
</script>"""


def test_mended_uploads_show_and_none_runs_a_script(minio, tmp_path):
    bucket, png = MinioBucket(minio), next(sample_files().rglob("home.png")).read_bytes()
    script = b"<script>parent.ran.push(location.pathname.split('/').pop())</script>"
    bucket.put("index.html", UPLOADS_PAGE.encode(), ContentType="text/html")
    bucket.put("control", script, ContentType="text/html")
    bucket.put("site.min.css", gzip.compress(b"body { color: rgb(1, 2, 3) }"))
    bucket.put("0.png", png, ContentEncoding="gzip")
    bucket.put("picture", png)
    bucket.put("a1", b"<!doctype html>" + script)
    bucket.put("b2", b'<svg xmlns="http://www.w3.org/2000/svg">%s</svg>' % script)
    bucket.put("c3", b"GIF89a" + script)
    bucket.put("d4", script, metadata={"content-type": "text/html"})
    make_public(bucket)
    url, parts = f"{minio.url}/{bucket.name}/index.html", ("style", "image", "shown")
    assert what_works(url, tmp_path / "before") == dict.fromkeys(parts, False) | {
        "ran": ["control"]
    }

    rules = [{"set": dict.fromkeys(("contentType", "contentEncoding"), "auto")}]
    rules.append({"set": {"contentType": "$(metadata.content-type)"}})
    applied = with_manifests("apply", bucket.policy(*rules, readContent=True), env=bucket.env)
    assert "may not give a type that runs scripts" in applied.stdout

    assert what_works(url, tmp_path / "after") == dict.fromkeys(parts, True) | {"ran": ["control"]}
