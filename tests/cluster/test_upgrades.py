"""Upgrades from each release and the ways back, with the operator of that release really run."""

import shutil
import subprocess
import sys

import pytest
import yaml

from objmeta import __version__
from objmeta.policy.crd import policy_schema
from objmeta.policy.versions import fields_of
from tests.cluster.release import CHART, CRD, Release
from tests.support.cli import ROOT, objmeta
from tests.support.manifests import condition, counts
from tests.support.releases import RELEASES, chart_of, released_fields
from tests.support.waiting import eventually

YEAR = "public, max-age=31536000"
PLAIN = {"match": {"include": ["*.css"]}, "set": {"cacheControl": YEAR}}
CAREFUL = PLAIN | {"match": {"include": ["*.css"], "unless": {"cacheControl": "*private*"}}}
GUARDS = "validatingadmissionpolicies,validatingadmissionpolicybindings"


@pytest.fixture
def release(own_cluster):
    """On a cluster that has neither the CRD nor a guard, before and after."""

    def clear():
        own_cluster.kubectl("delete", GUARDS, "--all")
        own_cluster.kubectl("delete", "crd", CRD, "--ignore-not-found")

    clear()
    with Release(own_cluster) as release:
        yield release
    clear()


def rollback(release, revision, check=False):
    arguments = "rollback", release.name, str(revision), f"--namespace={release.namespace}"
    return release.cluster.helm(*arguments, check=check)


def allow_rollback(release):
    result = objmeta("allow-rollback", env={"KUBECONFIG": str(release.cluster.kubeconfig)})
    assert result.returncode == 0, result.stderr
    return result.stdout


def await_guard(release):
    """The API server takes a moment to load an admission policy."""
    drops = {
        f"crd/{CRD}": "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/priority",
        f"deployment/{release.name}": "/spec/template/metadata/annotations",
    }
    for target, path in drops.items():
        command = "patch", target, f"--namespace={release.namespace}", "--dry-run=server"
        patch = "--type=json", f'--patch=[{{"op": "remove", "path": "{path}"}}]'
        eventually(
            lambda a=command + patch: "lacks" in release.cluster.kubectl(*a, check=False).stderr
        )


def switch(release, operator, version):
    """Plays the rollout: ends the operator that runs, and runs the Deployment's version."""
    assert operator.stop() == 0
    release.cluster.kubectl("delete", "pods", "--all", "--force", "-n", release.namespace)
    operator = release.start_operator(version)
    assert f"objmeta {version} is watching" in operator.log()
    return operator


def request_pass(release, value):
    release.kubectl(
        "annotate", "--overwrite", "omp/test", f"reconcile.objmeta.dev/requestedAt={value}"
    )
    eventually(lambda: release.policy()["status"].get("lastHandledReconcileAt") == value)
    return release.policy()["status"]


def upgraded_from(release, obs, version):
    obs.bucket.put("public.css")
    release.install(chart_of(version))
    operator = release.start_operator(version)
    release.apply_with_keys(obs.policy(PLAIN))
    release.await_ready()
    assert "no guard" not in release.install().stdout
    operator = switch(release, operator, __version__)
    await_guard(release)
    return operator


def protect(release, obs, **more):
    release.apply(obs.policy(CAREFUL, **more))
    release.await_ready()
    for number in range(10):
        obs.bucket.put(f"{number}.css", headers={"cache-control": "private"})


@pytest.mark.parametrize("version", RELEASES)
def test_a_policy_that_uses_nothing_new_goes_up_and_back(release, obs, version):
    operator = upgraded_from(release, obs, version)
    assert request_pass(release, "up")["objects"] == counts(inSync=1)

    if released_fields(version) != set(fields_of(policy_schema()["properties"]["spec"])):
        assert "Run `objmeta allow-rollback`" in rollback(release, 1).stderr
    assert "any release." in allow_rollback(release)
    rollback(release, 1, check=True)
    operator = switch(release, operator, version)
    obs.bucket.put("new.css")
    request_pass(release, "back")
    assert obs.cache_controls() == {YEAR}

    release.install()
    switch(release, operator, __version__)
    assert request_pass(release, "up again")["objects"] == counts(inSync=2)
    assert len(obs.emulator.writes) == 2


def test_going_back_to_a_release_without_unless_is_refused_while_a_policy_has_it(release, obs):
    operator = upgraded_from(release, obs, "0.1.0")
    protect(release, obs)

    assert rollback(release, 1).returncode
    assert f"rules.match.unless, used by {release.tenant}/test" in allow_rollback(release)
    assert "policies use rules.match.unless, which" in rollback(release, 1).stderr
    undo = "rollout", "undo", f"deployment/{release.name}", f"--namespace={release.namespace}"
    assert "policies use rules.match.unless" in release.cluster.kubectl(*undo, check=False).stderr
    operator = switch(release, operator, __version__)
    assert request_pass(release, "refused")["objects"] == counts(inSync=11)

    release.apply(obs.policy(PLAIN, selector={"prefix": "public"}))  # the way out
    allow_rollback(release)
    rollback(release, 1, check=True)
    switch(release, operator, "0.1.0")
    assert request_pass(release, "back")["objects"] == counts(inSync=1)
    assert [request.key for request in obs.emulator.writes] == ["public.css"]


def test_the_second_release_takes_back_a_policy_with_all_of_its_fields(release, obs):
    operator = upgraded_from(release, obs, "0.2.0")
    protect(release, obs, priority=1)
    allow_rollback(release)
    rollback(release, 1, check=True)
    switch(release, operator, "0.2.0")
    assert request_pass(release, "back")["objects"] == counts(inSync=11)
    assert [request.key for request in obs.emulator.writes] == ["public.css"]


def chart_with_a_new_field(folder):
    """As a later release would be made: a field in the model, and `make generate`."""
    shutil.copytree(CHART, chart := folder / "chart")
    shutil.copytree(ROOT / "operator", source := folder / "operator")
    model, first = source / "objmeta/policy/spec/rules.py", "class Match(NonEmpty):\n"
    model.write_text(model.read_text().replace(first, f"{first}    later: bool = False\n"))
    command = [sys.executable, "-m", "objmeta.policy.crd"]
    crd = subprocess.check_output(command, env={"PYTHONPATH": str(source)}, text=True)
    assert "rules.match.later" in crd
    (chart / "files/objectmetadatapolicies.yaml").write_text(crd)
    return chart


@pytest.mark.parametrize("chart", ["0.2.0", "this one"])
def test_a_field_that_is_added_later_is_guarded_too(release, obs, tmp_path, chart):
    release.install(CHART if chart == "this one" else chart_of(chart))
    release.install(chart_with_a_new_field(tmp_path))
    await_guard(release)

    def use(value):
        policy = obs.policy(PLAIN | {"match": PLAIN["match"] | {"later": value}})
        eventually(lambda: release.apply(policy, check=False).returncode == 0)
        return allow_rollback(release)

    assert "rules.match.later" in use(True)
    refusal = rollback(release, 1).stderr
    for guard in ("crd", "operator"):
        assert f"{guard}-rollback.objmeta.dev' denied request: policies use rules" in refusal
    assert release.policy()["spec"]["rules"][0]["match"]["later"]

    assert "any release." in use(False)  # its default
    expired = "objmeta.dev/rollback-allowed-until=2020-01-01T00:00:00Z"
    release.cluster.kubectl("annotate", "--overwrite", f"crd/{CRD}", expired)
    assert "Run `objmeta allow-rollback`" in rollback(release, 1).stderr
    allow_rollback(release)
    rollback(release, 1, check=True)


@pytest.mark.parametrize("values", [{"guard": False}, {"install": False}])
def test_an_install_without_a_guard_is_told_so(release, values):
    if "install" in values:
        release.cluster.kubectl("apply", "--server-side", f"--filename={ROOT / 'crds'}")
    assert "installs no guard" in release.install(crds=values).stdout
    assert not release.cluster.get(GUARDS)["items"]


def test_an_operator_on_an_older_crd_says_so_and_keeps_no_limit_that_it_cannot_store(release, obs):
    old = (chart_of("0.1.0") / "files/objectmetadatapolicies.yaml").read_text()
    release.cluster.apply(yaml.safe_load(old))
    release.install(crds={"install": False})
    release.start_operator()
    obs.fill(15, "limited/")
    obs.fill(3, "free/")
    limited = obs.policy(selector={"prefix": "limited/"}, limits={"maxChanges": 5})
    release.apply_with_keys(limited, obs.policy(name="free", selector={"prefix": "free/"}))

    for policy in release.await_ready("free"), release.await_condition("Ready", "OutdatedCRD"):
        assert "status.schedule" in condition(policy, "OutdatedCRD")["message"]
    assert {request.key[:5] for request in obs.emulator.writes} == {"free/"}

    release.cluster.kubectl("apply", f"--filename={ROOT / 'crds'}")
    assert release.await_ready()["status"]["objects"] == counts(corrected=5, drifted=10)
    eventually(
        lambda: not any(condition(release.policy(n), "OutdatedCRD") for n in ("test", "free"))
    )
