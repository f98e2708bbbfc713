import asyncio
import csv
import gzip
import io
import json

import pytest

from objmeta.cli.failure import CommandError
from objmeta.cli.key_lists import KeyList
from objmeta.engine.connection import Connection
from objmeta.engine.pacing import Pacer
from objmeta.policy.models import Policy
from objmeta.stores.protocol import ObjectState
from tests.support.buckets import S3Bucket
from tests.support.cli import as_yaml, json_lines, objmeta, with_manifests
from tests.support.engine import open_runtime, source_of


@pytest.fixture
def run(obs, tmp_path):
    (policy := tmp_path / "policy.yaml").write_text(as_yaml(obs.policy(selector={"prefix": "k"})))

    def run(command, content, *more):
        (keys := tmp_path / "keys.txt").write_bytes(content)
        return objmeta(command, "-f", policy, "--keys-from", keys, *more)

    run.policy = policy
    return run


def test_only_the_named_objects_are_read_and_each_once(obs, run):
    obs.fill(3)
    obs.bucket.put("k é\u2028 ", b"")
    lines = "\ufeffk000001\r\n\r\nk000001\r\nk é\u2028 \nkgone\nother".encode()
    assert run("plan", lines.decode("utf-8-sig").encode("utf-16")).returncode == 1
    obs.emulator.requests.clear()

    result = run("apply", lines, "--strict")

    assert (result.returncode, result.stdout.splitlines()[-1]) == (
        0,
        "test: 2 objects: 2 corrected",
    )
    assert (
        sorted(seen.method for seen in obs.emulator.requests)
        == ["GET"] + ["HEAD"] * 5 + ["PUT"] * 2
    )
    assert "not selected: 1 key of --keys-from, such as other" in result.stderr
    assert "1 key of --keys-from, such as kgone" in result.stderr


def test_no_keys_is_no_listing(obs, run):
    obs.fill(1)
    result = objmeta("apply", "-f", run.policy, "--keys-from=-", "-o", "json", stdin="")
    assert (result.returncode, json_lines(result)[0]["objects"]["selected"]) == (0, 0)
    assert not obs.emulator.requests


@pytest.mark.parametrize(
    ("line", "cause"), [(b"k\xff", "not UTF-8"), (b"k" * 1025, "1,024"), (b"k\0", "NUL")]
)
def test_a_bad_line_stops_all(obs, run, line, cause):
    result = run("apply", obs.fill(1)[0].encode() + b"\n" + line)
    assert (result.returncode, len(obs.emulator.requests)) == (2, 0)
    assert "keys.txt:2: " in result.stderr
    assert cause in result.stderr


@pytest.fixture
def read(obs, tmp_path):
    """In this process: the keys that a file stands for, with their rows; or the error."""

    def read(content, *rules):
        (file := tmp_path / "list").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        policy = Policy.model_validate(obs.policy(*rules))

        async def work():
            async with open_runtime() as runtime:
                pacer = Pacer(policy.spec.limits, runtime.budget)
                connection = Connection(policy.spec.bucket, source_of(obs.env), runtime, pacer)
                keys = await KeyList.read(str(file), [policy], lambda _: connection)
                return {
                    entry.key + (f"@{entry.version_id}" if entry.version_id else ""): dict(
                        keys.row_of(policy, ObjectState(entry, "", 0, entry.version_id, {}, {}))
                    )
                    async for batch in keys.keys_for(policy, None).batches
                    for entry in batch
                }

        try:
            return asyncio.run(work())
        except CommandError as error:
            return error.message

    return read


@pytest.mark.parametrize(
    "content",
    [
        "obs://bucket/a b.pdf\nobs://bucket/c+d.css\n",
        "s3://bucket/a b.pdf\r\n./c+d.css",
        '"a b.pdf"\nc+d.css \n',
        "a b.pdf\rc+d.css\r",
        "bucket,a%20b.pdf\nbucket,c%2Bd.css\n",
        '"bucket","a+b.pdf","12","2026-01-01T00:00:00.000Z"\n"bucket","c%2Bd.css","5","x"\n',
        gzip.compress(b'"bucket","a+b.pdf","12"\n"bucket","c%2Bd.css","5"\n', mtime=0),
        "Completed 1.0 KiB/2.0 KiB (5 KiB/s) with 2 file(s) remaining\r"
        "upload: ./a b.pdf to s3://bucket/a b.pdf     \ndelete: s3://bucket/gone.css\n"
        "(dryrun) copy: s3://other/x to s3://bucket/c+d.css\n",
        '{"type": "object", "key": "a b.pdf"}\n{"type": "object", "key": "c+d.css"}\n'
        '{"type": "summary"}',
        '{"version":1,"pass":"p","bucket":"bucket","key":"a b.pdf"}\n'
        '{"version":1,"pass":"p","bucket":"bucket","key":"c+d.css"}\n{"version":1,"pa',
        "Key\na b.pdf\nc+d.css\n",
    ],
    ids=lambda content: ascii(content[:12]),
)
def test_a_list_as_people_have_it(read, content):
    assert list(read(content)) == ["a b.pdf", "c+d.css"]


def test_if_any_line_exists_as_written_all_are_literal(obs, read):
    obs.bucket.put("./a.css")
    assert list(read('./a.css\n"b.css"\n')) == ['"b.css"', "./a.css"]
    obs.deny("obs:bucket:ListBucket")
    assert list(read('./a.css\n"b.css"\n')) == ['"b.css"', "./a.css"]
    assert list(read("./c.css\n")) == ["c.css"]


def test_an_inventorys_manifest_and_its_versions(read, tmp_path):
    rows = b'"bucket","a","v1","false","false"\n"bucket","gone","v2","true","true"\n'
    manifest = {"fileSchema": "Bucket, Key, VersionId, IsLatest, IsDeleteMarker"}
    manifest = json.dumps(manifest | {"files": [{"key": "inv%2Fdata%2F1.csv.gz"}]}, indent=2)
    assert "download that" in read(manifest)
    (tmp_path / "1.csv.gz").write_bytes(gzip.compress(rows))
    assert list(read(manifest)) == list(read(rows)) == list(read("bucket,a,v1\n")) == ["a@v1"]


NAMED = {"set": {"contentDisposition": 'attachment; filename="$(row.File name)"'}}
CELLS = {"k1": 'é, "1";\n$(key)', "k2": "x" * 10_000, "k3": ""}


def table(separator=",", end="\n", header=("key", "file name"), before=""):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=end).writerows(
        [header, *CELLS.items(), ("", "")]
    )
    return before + text.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        table(),
        table(";", "\r\n").encode("utf-8-sig"),
        table("\t", "\r\n").encode("utf-16"),
        table("|").encode("utf-16-be"),
        table(header=(" KEY", "File  Name ")),
        table(before="Export of 1 May,\n,\n\n"),
        table(";", before="sep=;\n"),
        table() + "k3,\n",
    ],
    ids=range(8),
)
def test_a_table_however_it_was_saved(read, content):
    assert read(content, NAMED) == {k: {"row.file name": v} if v else {} for k, v in CELLS.items()}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table().encode("cp1252"), "save the table as CSV UTF-8"),
        (table().encode("utf-16")[:-1], "cut off"),
        (table()[:23], "a quote is out of place"),
        (table() + "k3,other\n", "with other values"),
        (table() + "k4,a,b\n", "more cells"),
        (table() + ",a\n", "has no key"),
        (table(header=("key", "Key")), "two columns are named key"),
        (table(header=("key", "title")), "lacks the column of $(row.file name); it has key, title"),
        ("k1\nk2\n", "lacks the column"),
        ("key,file name;key\n", "commas or semicolons"),
        ("key,file name\ns3://other/k,a\n", "list:2: is for the bucket other"),
        ("bucket,a+b\n", "%2B or %20"),
        ("upload: a to s3://bucket/a to s3://bucket/b\n", "cannot be told"),
        (b"PK\x03\x04", "workbook"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_list_that_cannot_be_read_one_way_names_the_cause(read, content, cause):
    assert cause in read(content, NAMED)


def test_a_list_of_which_nothing_exists_is_a_warning(obs, run):
    obs.fill(1)
    result = run("apply", b"000000\n", "--strict")
    assert (result.returncode, "none of its keys is in the bucket" in result.stderr) == (2, True)


def test_plans_own_json_and_a_saved_plan_with_a_table(obs, run, tmp_path):
    (key,) = obs.fill(1)
    planned = objmeta("plan", "-f", run.policy, "-o", "json").stdout
    assert "read as objmeta's JSON: 1 key" in run("apply", planned.encode()).stderr
    run.policy.write_text(as_yaml(obs.policy(NAMED)))
    assert "needs a table" in objmeta("plan", "-f", run.policy).stderr
    rows, saved = f"key,file name\n{key},a.pdf\n".encode(), tmp_path / "plan"
    assert run("plan", rows, "--out", saved).returncode == 1
    assert "NotPlanned" in run("apply", rows.replace(b"a.pdf", b"b.pdf"), "--plan", saved).stdout
    assert run("apply", rows, "--plan", saved).returncode == 0
    assert obs.bucket.get(key).headers["content-disposition"] == 'attachment; filename="a.pdf"'


def test_a_named_version_is_never_taken_for_the_current_one(moto, tmp_path):
    bucket = S3Bucket(moto)
    bucket.client.put_bucket_versioning(
        Bucket=bucket.name, VersioningConfiguration={"Status": "Enabled"}
    )
    old, _, current = (bucket.put(key)["VersionId"] for key in "aab")
    (tmp_path / "list").write_text(f"{bucket.name},a,{old}\n{bucket.name},b,{current}\n")
    arguments = ["--keys-from", tmp_path / "list", "-o", "json"]
    *lines, _ = json_lines(with_manifests("apply", bucket.policy(), args=arguments, env=bucket.env))
    assert {line["key"]: line["reason"] for line in lines} == {"a": "OldVersion", "b": None}
    assert "cache-control" not in bucket.get("a")[1]


def test_a_space_after_each_separator_is_no_part_of_a_cell(obs, tmp_path):
    obs.bucket.put("k1")
    (table := tmp_path / "names.csv").write_text('name, key\n"a, b", k1\n')
    policy = obs.policy({"set": {"metadata": {"name": "$(row.name)"}}})
    assert with_manifests("apply", policy, args=["--keys-from", table]).returncode == 0
    assert obs.bucket.get("k1").metadata == {"name": "a, b"}
