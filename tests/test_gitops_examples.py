"""Runs what can be run of examples/gitops: Argo CD's health check and the pull-request jobs."""

import os
import shutil
import subprocess

import pytest
import yaml
from lupa.lua51 import LuaRuntime

from objmeta.controller.conditions import StatusEditor
from objmeta.engine.outcomes import Outcome, Result, Tally
from objmeta.policy.models import GROUP, KIND
from objmeta.policy.status import Status
from objmeta.stores.errors import BucketError, SpecError
from tests.support.cli import OBJMETA, ROOT, as_yaml
from tests.support.identity import PROVIDER, SUBJECT, Issuer, serve_iam

GITOPS = ROOT / "examples" / "gitops"


def load(name):
    return yaml.safe_load((GITOPS / name).read_text())


def health(status, generation=1, **spec):
    """In Lua 5.1, as in Argo CD, and without the libraries that it turns off."""
    script = load("argocd/health.yaml")["data"][f"resource.customizations.health.{GROUP}_{KIND}"]
    resource = {"metadata": {"generation": generation}, "spec": spec}
    if status:
        resource["status"] = status.model_dump(exclude_none=True)
    lua = LuaRuntime()
    scope = lua.table(obj=lua.table_from(resource, recursive=True), ipairs=lua.globals().ipairs)
    result = lua.globals().setfenv(lua.compile(script), scope)()
    return result.status, result.message


def after(*steps):
    """The status that the operator writes after these steps of generation 1."""
    editor = StatusEditor(Status(), 1)
    for step in steps:
        step(editor)
    return editor.status


def finishing(outcome, reason=None):
    tally = Tally()
    tally.add(Result("a.css", outcome, (), reason))
    return lambda editor: editor.finished(tally, None)


def stopping(error):
    return lambda editor: editor.stopped(error, Tally(), None)


START, SUCCEED = StatusEditor.started, finishing(Outcome.CORRECTED)
WAITING = ("Progressing", "waiting for the operator")
READING = ("Progressing", "reading every selected object")


@pytest.mark.parametrize(
    ("status", "expected"),
    [
        (None, WAITING),
        (after(), WAITING),
        (after(START), READING),
        (after(START, SUCCEED), ("Healthy", "1 object: 1 corrected")),
        (after(START, SUCCEED, START), READING),
        (after(START, finishing(Outcome.DRIFTED)), ("Healthy", "1 object: 1 drifted")),
        (
            after(START, finishing(Outcome.FAILED, "AccessDenied")),
            ("Degraded", "1 object: 1 failed; a.css: AccessDenied"),
        ),
        (after(START, stopping(BucketError("NoSuchBucket", "gone"))), ("Degraded", "gone")),
        (after(stopping(SpecError("InvalidPolicy", "bad glob"))), ("Degraded", "bad glob")),
    ],
)
def test_argo_cd_health(status, expected):
    assert health(status) == expected


def test_argo_cd_health_does_not_trust_the_status_of_an_earlier_generation():
    assert health(after(START, SUCCEED), generation=2) == WAITING
    assert health(after(stopping(SpecError("InvalidPolicy", "bad"))), generation=2) == WAITING


def test_argo_cd_health_of_a_suspended_policy():
    assert health(after(StatusEditor.suspended), suspend=True)[0] == "Suspended"


def run_job(name, folder, obs, manifest):
    """Runs the job's objmeta step as GitHub would. Returns its result and its summary."""
    workflow = load("pull-request.yaml")
    (step,) = (s for s in workflow["jobs"][name]["steps"] if s.get("name") == name.title())
    (folder / "policies").mkdir(parents=True)
    (folder / "policies" / "policy.yaml").write_text(as_yaml(manifest))
    issuer = Issuer()
    (folder / "id-token").write_text(issuer.token())
    runner = {
        "PATH": f"{OBJMETA.parent}{os.pathsep}{os.environ['PATH']}",
        "RUNNER_TEMP": str(folder),
        "GITHUB_STEP_SUMMARY": str(folder / "summary"),
    }
    command = ["bash", "-eo", "pipefail", "-c", step["run"]]
    with serve_iam(obs, issuer.url, issuer.keys, {SUBJECT}) as iam:
        env = {
            "HUAWEICLOUD_SDK_ID_TOKEN_FILE": str(folder / "id-token"),
            "HUAWEICLOUD_SDK_IDP_ID": PROVIDER,
            "HUAWEICLOUD_SDK_IAM_ENDPOINT": iam.url,
            "OBJMETA_ALLOWED_ENDPOINTS": obs.endpoint.removeprefix("http://"),
        }
        assert env.keys() == (workflow["env"] | step["env"]).keys()
        options = {"cwd": folder, "env": env | runner, "capture_output": True, "text": True}
        result = subprocess.run(command, **options)
    return result, (folder / "summary").read_text()


def test_the_pull_request_job_shows_drift_and_passes(tmp_path, obs):
    (key,) = obs.fill(1)

    result, summary = run_job("plan", tmp_path, obs, obs.policy())

    assert result.returncode == 0, result.stderr
    assert key in summary
    assert "max-age=60" in summary
    assert not obs.emulator.writes


def test_the_pull_request_job_fails_on_a_misspelt_field(tmp_path, obs):
    result, _ = run_job("plan", tmp_path, obs, obs.policy(selctor={"prefix": "a/"}))

    assert result.returncode
    assert "selctor" in result.stderr


def merge(folder, obs, manifest):
    """The apply job on a runner of its own, with the artifact that the plan job uploads."""
    upload = load("pull-request.yaml")["jobs"]["plan"]["steps"][-1]["with"]["path"]
    (runner := folder / "merge").mkdir()
    shutil.copy(upload.replace("${{ runner.temp }}", str(folder)), runner)
    return run_job("apply", runner, obs, manifest)


def test_the_merge_applies_what_the_pull_request_showed(tmp_path, obs):
    shown, uploaded = obs.fill(2)
    run_job("plan", tmp_path, obs, obs.policy())
    obs.bucket.put(uploaded, b"secret", {"cache-control": "private"})
    obs.bucket.put("later")

    result, summary = merge(tmp_path, obs, obs.policy())

    assert result.returncode == 0, result.stderr
    assert "::warning::" in result.stdout
    assert "1 object skipped: ChangedSince" in summary
    values = [obs.bucket.get(k).headers.get("cache-control") for k in (shown, uploaded, "later")]
    assert values == ["max-age=60", "private", None]


def test_a_merge_of_other_rules_than_were_planned_fails(tmp_path, obs):
    obs.fill(1)
    run_job("plan", tmp_path, obs, obs.policy())

    result, _ = merge(tmp_path, obs, obs.policy({"set": {"cacheControl": "no-cache"}}))

    assert (result.returncode, obs.emulator.writes) == (1, [])
    assert "plan again" in result.stderr
