import os
import pty
import re
import signal
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from objmeta import __version__
from objmeta.cdn.fields import UNPURGED
from objmeta.cli.diff import Diff
from objmeta.engine.outcomes import Outcome, Result
from objmeta.policy.fields import Change
from tests.support.buckets import SwiftBucket
from tests.support.cli import OBJMETA, as_yaml, json_lines, objmeta, with_manifests
from tests.support.manifests import counts, secret

JSON = ["-o", "json"]


def test_version():
    assert objmeta("--version").stdout == f"objmeta {__version__}\n"


@pytest.mark.parametrize("arguments", [["--help"], ["validate", "-f", "-"]])
def test_help_and_validate_import_nothing_heavy(obs, arguments):
    command = [sys.executable, "-X", "importtime", "-m", "objmeta", *arguments]
    result = subprocess.run(
        command, input=as_yaml(obs.policy()), capture_output=True, text=True, check=True
    )
    imported = {line.split("|")[-1].strip().split(".")[0] for line in result.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"kopf", "kubernetes", "aiohttp", "botocore"}


def test_plan_apply_plan(obs):
    obs.bucket.put("a", headers={"cache-control": "old"})
    obs.bucket.put("b", headers={"cache-control": "max-age=60"})

    planned = with_manifests("plan", obs.policy(), args=JSON)
    change = {"field": "cacheControl", "from": "old", "to": "max-age=60"}
    assert json_lines(planned) == [
        {
            "type": "object",
            "policy": "test",
            "key": "a",
            "outcome": "drifted",
            "reason": None,
            "changes": [change],
        },
        {"type": "summary", "policy": "test", "objects": counts(inSync=1, drifted=1), "rules": [2]},
    ]
    assert (planned.returncode, obs.emulator.writes) == (1, [])

    applied = with_manifests("apply", obs.policy())
    assert (applied.returncode, applied.stderr) == (0, f"note: test: {UNPURGED}\n")
    assert applied.stdout.splitlines()[2:] == [
        "@@ 1 object corrected @@",
        "  a",
        "- cacheControl: old",
        "+ cacheControl: max-age=60",
        "",
        "test: 2 objects: 1 in sync, 1 corrected",
    ]
    assert with_manifests("plan", obs.policy()).returncode == 0


@pytest.mark.parametrize(
    ("spec", "stored", "status"),
    [
        ({"mode": "Audit"}, {}, 1),
        ({"suspend": True}, {}, 0),
        ({}, {"storage_class": "COLD"}, 1),
        ({"selector": {"objects": [{"key": "missing"}]}}, {}, 2),
        ({"bucket": {"name": "missing"}}, {}, 2),
    ],
)
def test_applys_exit_status_when_it_writes_nothing(obs, spec, stored, status):
    obs.bucket.put("k", **stored)
    result = with_manifests("apply", obs.policy(**spec), args=JSON)
    assert (result.returncode, json_lines(result)[-1]["type"]) == (status, "summary")
    assert not obs.emulator.writes
    assert bool(obs.emulator.requests) != ("suspend" in spec)


def test_one_bad_file_in_a_folder_stops_all_before_any_request(obs, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "good.yaml").write_text(as_yaml(obs.policy()))
    (tmp_path / "notes.txt").write_text("{ not yaml")
    (bad := tmp_path / "sub" / "bad.yml").write_text(as_yaml(obs.policy(name="b", intervall="1m")))
    result = objmeta("apply", "-f", tmp_path)
    assert (result.returncode, result.stdout, len(obs.emulator.requests)) == (2, "", 0)
    assert (
        result.stderr
        == f"error: {bad}:14: spec.intervall: unknown field; did you mean `interval`?\n"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["validate", "-f", "/no/such/file"], "/no/such/file: No such file"),
        (["validate", "-f", os.devnull], "no ObjectMetadataPolicy found"),
        (["validate", "-f", "/dev/zero"], "limit of 4 MiB"),
        (["apply", "-f", "-", "--shard", "2/2"], "from 0 to N-1"),
        (["undo", "-f", "-"], "--journal"),
        (["run"], "either --namespace or --all-namespaces"),
        (["run", "-A"], "KUBECONFIG"),
    ],
)
def test_bad_arguments_get_a_message_and_no_traceback(arguments, message):
    result = objmeta(*arguments, stdin="")
    assert result.returncode == 2
    assert message in result.stderr
    assert "Traceback" not in result.stderr


def test_a_secret_among_the_documents_comes_before_the_environment(obs):
    obs.bucket.put("k")
    with_newlines = secret({name: f"{value}\n" for name, value in obs.env.items()})
    wrong = obs.env | {"OBS_SECRET_ACCESS_KEY": "hunter2"}
    assert with_manifests("apply", obs.policy(), with_newlines, env=wrong).returncode == 0
    refused = with_manifests("apply", obs.policy(), env=wrong)
    assert "SignatureDoesNotMatch" in refused.stderr
    assert "hunter2" not in refused.stdout + refused.stderr
    assert (
        "OBS_ACCESS_KEY_ID is not set in the environment"
        in with_manifests("plan", obs.policy(), env={}).stderr
    )


def test_validate_plan_and_apply_agree_on_a_conflict(obs):
    obs.bucket.put("a.css", headers={"cache-control": "newer"})
    newer = obs.policy({"set": {"cacheControl": "newer"}}, name="newer")
    older = obs.policy(
        {"match": {"include": ["*.css"]}, "set": {"cacheControl": "older"}}, name="older"
    )
    older["metadata"]["creationTimestamp"] = "2020-01-01T00:00:00Z"
    apart = obs.policy(
        {"match": {"include": ["*.js"]}, "set": {"cacheControl": "newer"}}, name="apart"
    )

    validated = with_manifests("validate", newer, older, apart)
    (warning,) = validated.stderr.splitlines()
    assert (validated.returncode, warning.endswith("older wins")) == (0, True)
    for command, outcome in (("plan", "drifted"), ("apply", "corrected")):
        lines = json_lines(with_manifests(command, newer, older, apart, args=JSON))
        objects = [(o["policy"], o["outcome"], o["reason"]) for o in lines if o["type"] == "object"]
        assert objects == [("older", outcome, None), ("newer", "skipped", "Conflict")]
    assert obs.cache_controls() == {"older"}
    inspected = with_manifests("inspect", newer, older, args=["a.css"])
    assert "+ cacheControl: newer  # rules[0], but left to older" in inspected.stdout


def test_apply_takes_a_shard(obs):
    obs.fill(20)
    shares = [
        json_lines(with_manifests("apply", obs.policy(), args=[*JSON, "--shard", f"{n}/2"]))
        for n in (0, 1)
    ]
    assert sorted(share[-1]["objects"]["selected"] for share in shares) == [10, 10]
    assert len(obs.emulator.writes) == 20


def test_keys_and_values_cannot_drive_the_terminal(obs):
    obs.bucket.put("evil\x1b[2J\nkey\u202e")
    plain = with_manifests("plan", obs.policy()).stdout
    assert "  evil\\x1b[2J\\nkey\\u202e\n" in plain
    assert "\x1b" not in plain
    assert (
        "\x1b[32m+ cacheControl"
        in with_manifests("plan", obs.policy(), args=["--color", "always"]).stdout
    )


@pytest.mark.parametrize("value", ["same", "{}"], ids=["identical", "from the key"])
def test_a_hundred_thousand_changes_fit_a_screen(value):
    diff = Diff()
    for number in range(100_000):
        diff.add(
            Result(
                f"k{number}", Outcome.DRIFTED, [Change("metadata.m", "old", value.format(number))]
            )
        )
    lines = list(diff.lines())
    assert len(lines) < 10
    assert "100,000 objects drifted" in lines[0]
    assert [("varies" in line) for line in lines if "metadata.m" in line] == [
        False,
        value != "same",
    ]


def test_plan_shouts_about_a_deletion(swift):
    bucket = SwiftBucket(swift)
    bucket.put("k")
    policy = bucket.policy({"set": {"deleteAfter": "1d"}})
    text = with_manifests("plan", policy, env=bucket.env).stdout.splitlines()
    assert "!!! the store will DELETE these objects at that time !!!" in text
    assert text[-2] == "!!! DELETION IS SCHEDULED for 1 object !!!"
    assert json_lines(with_manifests("plan", policy, args=JSON, env=bucket.env))[0][
        "schedulesDeletion"
    ]


def test_on_a_terminal_apply_shows_progress_and_ctrl_c_reports_what_was_done(obs, tmp_path):
    obs.fill(5)
    obs.hold(lambda request: request["key"] == "k000004")
    (file := tmp_path / "policy.yaml").write_text(as_yaml(obs.policy()))
    screen, terminal = pty.openpty()
    environment = os.environ | obs.env | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(
        [OBJMETA, "apply", "-f", file], env=environment, stdout=subprocess.PIPE, stderr=terminal
    ) as process:
        os.close(terminal)
        shown = b""
        while b"4 corrected" not in shown:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        assert b"stopped after 4 objects: 4 corrected" in process.stdout.read()
    os.close(screen)
    assert process.returncode == 130


def test_inspect_shows_every_header_and_the_rule_behind_each_field(obs):
    shown = {
        "x-obs-server-side-encryption": "kms",
        "x-obs-server-side-encryption-kms-key-id": "key",
        "x-obs-object-lock-mode": "COMPLIANCE",
        "x-obs-object-lock-retain-until-date": "2030-01-01T00:00:00Z",
        "x-obs-replication-status": "REPLICA",
        "x-obs-object-type": "Appendable",
        "x-obs-next-append-position": "0",
        "x-obs-uploadid": "upload",
    }
    obs.bucket.cors_origins = ("https://app.test",)
    stored = {"storage_class": "COLD", "restored": True, "expiry": datetime(2040, 1, 1, tzinfo=UTC)}
    obs.bucket.put(
        "a.css",
        b"",
        {"cache-control": "old"},
        {"m": "1"},
        {"t": "1"},
        extra_headers=shown,
        **stored,
    )
    policy = obs.policy(
        {"set": {"contentType": "auto"}}, {"set": {"cacheControl": "new"}}, directive="REPLACE"
    )
    cors = ["--origin", "https://app.test", "--request-headers", "range"]

    text = with_manifests("inspect", policy, args=["a.css", *cors]).stdout

    for line in (
        *(f"  {name}: {value}\n" for name, value in shown.items()),
        "  x-obs-expiration: expiry-date=",
        '  x-obs-restore: ongoing-request="false"',
        "  access-control-allow-origin: https://app.test\n",
        "  access-control-allow-headers: range\n",
        "- cacheControl: old\n+ cacheControl: new  # rules[1]\n",
        "+ contentType: text/css  # rules[0]\n",
        "- metadata.m: 1  # directive\n",
        "  tags.t: 1  # kept\n",
    ):
        assert line in text
    assert with_manifests("inspect", policy, args=["missing"]).returncode == 2


@pytest.mark.parametrize("output", ["| true", "> /dev/full"])
def test_output_that_cannot_be_written_is_an_error_and_not_drift(obs, output):
    obs.bucket.put("k")
    command = ["bash", "-o", "pipefail", "-c", f"'{OBJMETA}' plan -f - -o json {output}"]
    result = subprocess.run(
        command,
        input=as_yaml(obs.policy()),
        env=os.environ | obs.env,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 2
    assert re.fullmatch(r"error: stopped before the end: [\w ]+\n", result.stderr)


def test_likely_slips_in_a_valid_policy_get_a_warning(obs):
    rule = {"match": {"include": ["/assets/*.{js, css}"]}, "set": {"metadata": {"m": "${key}"}}}
    result = with_manifests("validate", obs.policy(rule, selector={"prefix": "site/*"}))
    assert result.returncode == 0
    expected = [
        "write $(key)",
        "space after the comma",
        "not a glob",
        "starts with /",
        "nothing can be",
    ]
    for line, words in zip(result.stderr.splitlines(), expected, strict=True):
        assert words in line
