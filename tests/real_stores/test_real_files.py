"""Files that others made, under random keys on a real store. libmagic is the judge."""

import hashlib
import re
import subprocess

import pytest

from tests.servers.install import debian_tool, sample_files
from tests.support.engine import run_pass
from tests.support.real_buckets import MinioBucket

pytestmark = pytest.mark.real_stores

MEDIA = re.compile(
    r"image/(?!svg)|audio/|video/|font/|application/(pdf|vnd.ms-(fontobject|opentype))"
)
ACTIVE = re.compile(r"html|xml$|script")
# libmagic's names for the same formats.
ALIASES = {
    "audio/x-wav": "audio/wav",
    "font/sfnt": "font/ttf",
    "application/vnd.ms-opentype": "font/otf",
    "image/x-ms-bmp": "image/bmp",
}


def samples():
    """Every distinct file, but only some of each kind of source code."""
    files = {
        hashlib.md5(f.read_bytes()).hexdigest(): f
        for f in sorted(sample_files().rglob("*"))
        if f.is_file()
    }
    is_code = {".py", ".pyi", ".so", ".html", ".afm", ".txt"}.__contains__
    return {key: f for key, f in files.items() if not is_code(f.suffix) or key[0] == "0"}


async def test_media_get_their_type_and_nothing_gets_a_wrong_or_an_active_one(minio):
    bucket, files = MinioBucket(minio), samples()
    for key, file in files.items():
        bucket.put(key, file.read_bytes()[: 2**16])
    command = [debian_tool("file"), "--brief", "--mime-type", *files.values()]
    judged = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()  # noqa: ASYNC221
    truth = {key: ALIASES.get(name, name) for key, name in zip(files, judged, strict=True)}

    await run_pass(bucket.policy({"set": {"contentType": "auto"}}, readContent=True), bucket.env)

    given = {key: bucket.call("head_object", key)["ContentType"] for key in files}
    given = {key: name for key, name in given.items() if name != "binary/octet-stream"}
    assert {files[key].name: name for key, name in given.items() if name != truth[key]} == {}
    assert not any(map(ACTIVE.search, given.values()))
    media = [key for key in files if MEDIA.match(truth[key])]
    assert sum(key in given for key in media) >= 0.9 * len(media) > 100
    assert {name.partition("/")[0] for name in given.values()} >= {
        "image",
        "audio",
        "video",
        "font",
    }
