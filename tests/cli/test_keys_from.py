import pytest

from tests.support.cli import as_yaml, json_lines, objmeta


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
    assert sorted(seen.method for seen in obs.emulator.requests) == ["HEAD"] * 5 + ["PUT"] * 2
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
