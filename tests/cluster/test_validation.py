"""The API server judges the table of specs as `objmeta validate` does."""

import json

import pytest

from tests.cluster.release import Release
from tests.support.cli import ROOT
from tests.support.manifests import CACHED, condition, policy
from tests.support.policy_table import BAD, GOOD, OBS, spec

REFUSED = {name: bad for name, bad in BAD.items() if bad.server_says is not None}
STALLED = {name: bad for name, bad in BAD.items() if bad.server_says is None}


@pytest.fixture(scope="module")
def release(cluster):
    with Release(cluster) as release:
        release.install()
        yield release


def manifest(spec, name="test"):
    return policy(OBS, name=name) | {"spec": spec}


def dry_run(release, spec, *flags):
    command = ("apply", "--dry-run=server", "--output=json", "--filename=-", *flags)
    return release.kubectl(*command, stdin=json.dumps(manifest(spec)), check=False)


@pytest.mark.parametrize("name", GOOD)
def test_a_good_spec_is_accepted(release, name):
    result = dry_run(release, GOOD[name])
    assert (result.returncode, result.stderr) == (0, "")


def test_the_examples_are_accepted(release):
    result = release.kubectl("apply", "--dry-run=server", f"--filename={ROOT / 'examples'}")
    assert result.stdout.count("created") == len(list(ROOT.glob("examples/*.yaml")))


@pytest.mark.parametrize("name", REFUSED)
def test_a_bad_spec_is_refused(release, name):
    bad = REFUSED[name]
    result = dry_run(release, bad.spec)
    assert result.returncode
    assert (bad.server_says or bad.says) in result.stderr


def test_what_the_server_cannot_tell_is_stalled(release):
    # No Secret is there, so not even a policy that wrongly passed would send a request.
    rows = {name.lower().replace(" ", "-"): (bad.spec, bad.says) for name, bad in STALLED.items()}
    rows["no-secret"] = (spec(bucket={"name": "bucket", "endpoint": "localhost"}), "secretRef")
    release.apply(*(manifest(spec, name) for name, (spec, _) in rows.items()))
    release.start_operator()

    for name, (_, says) in rows.items():
        stalled = release.await_condition("Stalled", "InvalidPolicy", name)
        assert says in condition(stalled, "Stalled")["message"]


LONE_MISSPELLINGS = {
    "selector": spec(selector={"prefx": "a/"}),
    "match": spec(CACHED | {"match": {"includ": ["*.js"]}}),
    "set": spec({"set": {"cacheControll": "no-cache"}}),
}
UNNOTICED_MISSPELLINGS = {
    "selctor": spec(selctor={"prefix": "a/"}),
    "mach": spec(CACHED | {"mach": {"include": ["*.js"]}}),
    "exlude": spec(selector={"prefix": "a/", "exlude": ["*.js"]}),
    "mod": spec(mod="Audit"),
}


@pytest.mark.parametrize("part", LONE_MISSPELLINGS)
def test_a_lone_misspelt_field_is_refused_without_strict_validation(release, part):
    result = dry_run(release, LONE_MISSPELLINGS[part], "--validate=false")
    assert result.returncode
    assert f"{part} in body should have at least 1 properties" in result.stderr


@pytest.mark.parametrize("field", UNNOTICED_MISSPELLINGS)
def test_other_misspelt_fields_need_strict_validation_or_server_side_apply(release, field):
    misspelt = UNNOTICED_MISSPELLINGS[field]

    lax = dry_run(release, misspelt, "--validate=false")
    assert f'"{field}"' not in json.dumps(json.loads(lax.stdout)["spec"])

    assert f'{field}"' in dry_run(release, misspelt).stderr
    server_side = dry_run(release, misspelt, "--validate=false", "--server-side")
    assert f"{field}: field not declared in schema" in server_side.stderr
