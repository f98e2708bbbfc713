"""apply, plan, undo, purge, doctor and inspect, before the stand-ins of four providers."""

import json
import os
import signal
import subprocess
import sys

import pytest

from tests.support.cdns import PROVIDERS, SECRET, TOKEN
from tests.support.cli import OBJMETA, as_yaml, json_lines, with_manifests
from tests.support.manifests import secret
from tests.support.obs import OBS_ENV

JSON = ("-o", "json")
EACH = pytest.mark.parametrize("provider", PROVIDERS)
# Keys, each with the paths by which readers may ask for it.
ODD = {
    "a b.css": ["/a%20b.css"],
    "c+d.css": ["/c+d.css", "/c%2Bd.css"],
    "e~f.css": ["/e~f.css"],
    "g*h.css": ["/g*h.css"],
    "i&<j>?#.css": ["/i&%3Cj%3E%3F%23.css"],
    "中文.css": ["/%E4%B8%AD%E6%96%87.css"],
    "docs/index.html": ["/docs/index.html", "/docs/"],
    "index.html": ["/index.html", "/"],
}
IMPATIENT = "from objmeta.cdn import edge; edge.DEADLINE = 0.3; from objmeta.cli import main; "


def run(command, policy, *args, env=OBS_ENV):
    return with_manifests(command, policy, SECRET, args=args, env=env)


def impatiently(command, policy, *args):
    """With a short deadline, for an edge that will never be right."""
    return subprocess.run(
        [sys.executable, "-c", f"{IMPATIENT}main.main()", command, "-f", "-", *args],
        env=os.environ | OBS_ENV,
        input=as_yaml(policy, SECRET),
        capture_output=True,
        text=True,
    )


def cached(obs, cdn, count, prefix="k"):
    paths = [f"/{key}" for key in obs.fill(count, prefix)]
    assert served(cdn, paths) == {None}
    return paths


def served(cdn, paths):
    return {cdn.read(path).get("cache-control") for path in paths}


@EACH
def test_odd_keys_reach_the_reader_and_so_does_an_undo(obs, cdn, provider, tmp_path):
    for key in ODD:
        obs.bucket.put(key, b"content")
    paths, policy = (
        [path for each in ODD.values() for path in each],
        obs.policy(**cdn.spec(provider)),
    )
    assert served(cdn, paths) == {None}
    foreseen = json_lines(run("plan", policy, *JSON))[-1]["pathsToPurge"]
    assert cdn.requests == []
    applied = run("apply", policy, *JSON, "--journal", tmp_path / "journal")
    assert (applied.returncode, served(cdn, paths)) == (0, {"max-age=60"}), applied.stderr
    counts = {"url": f"{cdn.url}/", "purged": foreseen, "checked": 10, "stale": 0}
    assert (json_lines(applied)[-1]["cdn"], len(cdn.purged)) == ([counts], foreseen)
    cdn.requests.clear()
    assert (run("apply", policy).returncode, cdn.requests) == (0, [])
    undone = run("undo", policy, "--journal", tmp_path / "journal")
    assert (undone.returncode, served(cdn, paths)) == (0, {None}), undone.stderr
    assert f"{foreseen} paths purged, 10 checked at the edge, 0 stale" in undone.stdout


@pytest.mark.parametrize(
    ("provider", "count", "calls"),
    [("huawei", 900, 1), ("cloudfront", 200, 2), ("cloudflare", 250, 3)],
)
def test_batches_keep_to_the_limits_and_no_call_is_refused(obs, cdn, provider, count, calls):
    paths = cached(obs, cdn, count)
    assert run("apply", obs.policy(**cdn.spec(provider, maxPaths=1000))).returncode == 0
    assert (served(cdn, paths), len(cdn.calls()), len(cdn.purged)) == ({"max-age=60"}, calls, count)


@EACH
def test_past_max_paths_folders_are_purged_where_the_provider_can(obs, cdn, provider):
    paths = cached(obs, cdn, 9, "site/css/") + cached(obs, cdn, 9, "site/js/old/")
    paths += cached(obs, cdn, 1, "site/robots")
    obs.fill(3, "private/")
    spec = cdn.spec(provider, url=f"{cdn.url}/site", keyPrefix="site", maxPaths=5)
    foreseen = json_lines(run("plan", obs.policy(**spec), *JSON))[-1]["pathsToPurge"]
    assert run("apply", obs.policy(**spec)).returncode == 0
    folded = ["/site/css/*", "/site/js/old/*", "/site/robots000000"]
    assert sorted(cdn.purged) == (paths if provider == "http" else folded)
    assert (served(cdn, paths), foreseen) == ({"max-age=60"}, len(cdn.purged))


@pytest.mark.parametrize(("files", "purged"), [(12, ["/a/*"]), (0, ["/a/*"]), (20, None)])
def test_huawei_keeps_half_of_what_is_left_of_the_quota(obs, cdn, files, purged):
    paths, cdn.quota["file_refresh"] = cached(obs, cdn, 10, "a/"), files
    assert run("apply", obs.policy(**cdn.spec("huawei"))).returncode == 0
    assert sorted(cdn.purged) == (purged or paths)


@pytest.mark.parametrize(("fault", "reason"), [("quota", "CDN.0120"), ("task", "TaskFailed")])
def test_huaweis_200_is_not_taken_for_success(obs, cdn, fault, reason):
    cached(obs, cdn, 1)
    cdn.fails_tasks, cdn.quota = (
        fault == "task",
        dict.fromkeys(cdn.quota, 0 if fault == "quota" else 9),
    )
    result = run("apply", obs.policy(**cdn.spec("huawei")), *JSON)
    (entry,) = json_lines(result)[-1]["cdn"]
    assert (result.returncode, entry["purged"], entry["error"]["reason"]) == (2, 0, reason)


@EACH
def test_passing_errors_are_retried(obs, cdn, provider):
    paths, answers = cached(obs, cdn, 1), [(503, {}, b""), (500, {}, b"")]
    cdn.intercept = lambda seen: seen.method in ("POST", "PURGE") and answers and answers.pop()
    assert run("apply", obs.policy(**cdn.spec(provider))).returncode == 0
    assert served(cdn, paths) == {"max-age=60"}
    assert len({seen.body for seen in cdn.calls()}) == 1  # so CloudFront charges once


@EACH
def test_a_failed_purge_is_named_and_purge_sends_it_later(obs, cdn, provider, tmp_path):
    paths, policy = cached(obs, cdn, 3), obs.policy(**cdn.spec(provider))
    echo = json.dumps({"error_code": TOKEN, "errors": [{"code": TOKEN, "message": TOKEN}]})
    cdn.intercept = lambda seen: (403, {}, echo.encode() * (provider != "huawei"))
    failed = run("apply", policy, "--journal", tmp_path / "journal")
    assert (failed.returncode, obs.cache_controls()) == (2, {"max-age=60"})
    assert all(f"not purged: {path[1:]}" in failed.stderr for path in paths)
    assert TOKEN not in failed.stdout + failed.stderr
    cdn.intercept = lambda seen: None
    later = run("purge", policy, "--keys-from", tmp_path / "journal", *JSON)
    assert (later.returncode, served(cdn, paths)) == (0, {"max-age=60"})
    assert json_lines(later)[0]["cdn"][0] | {"url": ""} == {
        "url": "", "purged": 3, "checked": 3, "stale": 0,
    }  # fmt: skip


@pytest.mark.parametrize("provider", ["http", "cloudflare"])
def test_purge_all_mends_what_was_fixed_with_no_cdn(obs, cdn, provider):
    paths = cached(obs, cdn, 3, "site/")
    cached(obs, cdn, 2, "other/")
    before = run("apply", obs.policy(selector={"prefix": "site/"}))
    assert "caches may keep the old headers" in before.stderr
    assert (served(cdn, paths), cdn.requests) == ({None}, [])
    policy = obs.policy(selector={"prefix": "site/"}, **cdn.spec(provider))
    assert run("purge", policy).returncode == 2
    assert "3 checked at the edge" in run("purge", policy, "--all").stdout
    assert sorted(cdn.purged) == (paths if provider == "http" else ["/site/*"])


def test_one_url_that_is_refused_does_not_hold_up_the_others(obs, cdn):
    bad, *others = cached(obs, cdn, 40)
    cdn.intercept = lambda seen: (seen.method, seen.target) == ("PURGE", bad) and (400, {}, b"")
    result = run("apply", obs.policy(**cdn.spec()), *JSON)
    assert json_lines(result)[-1]["cdn"][0]["unpurgedKeys"] == [bad[1:]]
    assert (result.returncode, served(cdn, others)) == (2, {"max-age=60"})


def test_sigterm_purges_what_was_changed_so_far(obs, cdn, tmp_path):
    paths = cached(obs, cdn, 30)
    policy = obs.policy(limits={"concurrency": 1}, **cdn.spec("cloudflare"))
    (file := tmp_path / "policy.yaml").write_text(as_yaml(policy, SECRET))
    hold = obs.hold(lambda request: request.method == "HEAD" and request.path.endswith("k000010"))
    with subprocess.Popen([OBJMETA, "apply", "-f", file], env=os.environ | OBS_ENV) as process:
        assert hold.reached.wait(30)
        process.send_signal(signal.SIGTERM)
    hold.released.set()
    assert (served(cdn, paths[:10]), served(cdn, paths[12:])) == ({"max-age=60"}, {None})


def test_a_purge_that_does_nothing_is_found_out(obs, cdn):
    cached(obs, cdn, 2)
    cdn.ignores_purges, policy = True, obs.policy(**cdn.spec())
    result = impatiently("apply", policy, *JSON)
    assert (result.returncode, json_lines(result)[-1]["cdn"][0]["stale"]) == (1, 2)
    assert (
        f"{cdn.url}/k000001 has cacheControl: none, but the store has max-age=60" in result.stderr
    )
    (edge,) = json_lines(run("inspect", policy, "k000001", *JSON))[0]["edge"]
    assert edge["stale"] == [{"field": "cacheControl", "edge": None, "store": "max-age=60"}]
    assert f"Edge {cdn.url}/k000001: 200" in run("inspect", policy, "k000001").stdout


def test_only_the_changed_fields_are_held_against_the_edge(obs, cdn):
    obs.bucket.put("a", b"content", {"cache-control": "max-age=60"})
    overridden = {"cache-control": "max-age=14400", "x-amz-meta-owner": "web"}
    cdn.intercept = lambda seen: seen.method == "HEAD" and (200, overridden, b"")
    rule = {"set": {"cacheControl": "max-age=60", "metadata": {"owner": "web"}}}
    result = impatiently("apply", obs.policy(rule, **cdn.spec()))
    assert (result.returncode, "1 checked at the edge, 0 stale" in result.stdout) == (0, True)


@pytest.mark.parametrize("status", [302, 401, 403, 404])
def test_an_edge_that_needs_a_login_is_neither_fresh_nor_stale(obs, cdn, status):
    cached(obs, cdn, 1)
    cdn.intercept = lambda seen: seen.method == "HEAD" and (status, {"location": "/login"}, b"")
    result = run("apply", obs.policy(**cdn.spec()))
    assert (result.returncode, "0 checked at the edge" in result.stdout) == (0, True)
    assert f"answers {status} to a reader with no credentials" in result.stderr


@EACH
def test_nothing_of_the_secret_but_the_token_is_sent_and_none_of_it_to_the_edge(obs, cdn, provider):
    cached(obs, cdn, 2)
    assert run("apply", obs.policy(**cdn.spec(provider))).returncode == 0
    for value in ("not-for-the-cdn", "cloudfront-secret", OBS_ENV["OBS_SECRET_ACCESS_KEY"]):
        assert value not in repr(cdn.requests)
    readers = [set(seen.headers) for seen in cdn.requests if seen.method == "HEAD"]
    assert readers == [{"host", "user-agent", "accept-encoding"}] * 2


def test_no_redirect_is_followed_with_the_token(obs, cdn):
    cached(obs, cdn, 1)
    cdn.intercept = lambda seen: (307, {"location": f"{cdn.url}/elsewhere"}, b"")
    result = run("apply", obs.policy(**cdn.spec(tokenHeader="Fastly-Key")))
    assert (result.returncode, "no redirect is followed" in result.stderr) == (2, True)
    assert {seen.target for seen in cdn.requests} == {"/k000000"}
    assert cdn.requests[0].headers["fastly-key"] == TOKEN


@pytest.mark.parametrize("field", ["url", "endpoint"])
def test_an_address_that_is_not_allowed_is_refused_before_any_connection(obs, cdn, field):
    obs.fill(1)
    spec = cdn.spec(**{"url": obs.endpoint, "endpoint": obs.endpoint, field: cdn.url})
    result = run("apply", obs.policy(**spec), "--allow-endpoint", obs.endpoint.partition("//")[2])
    assert (result.returncode, "EndpointRefused: the CDN's" in result.stderr) == (2, True)
    assert (cdn.requests, obs.sent("PUT")) == ([], [])


def test_the_token_may_come_from_the_environment_for_one_cdn(obs, cdn):
    paths, spec = cached(obs, cdn, 1), cdn.spec()
    without = with_manifests("apply", obs.policy(**spec), secret({"token": TOKEN}, "cdn"))
    assert (without.returncode, "cdnToken is not set" in without.stderr) == (2, True)
    env = OBS_ENV | {"OBJMETA_CDN_TOKEN": TOKEN}
    two = obs.policy(cdn=spec["cdn"] + cdn.spec("cloudflare")["cdn"])
    assert with_manifests("plan", two).returncode == 1
    assert "serves one CDN" in with_manifests("apply", two, env=env).stderr
    assert (cdn.requests, obs.sent("PUT")) == ([], [])
    assert with_manifests("apply", obs.policy(**spec), env=env).returncode == 0
    assert served(cdn, paths) == {"max-age=60"}


@EACH
def test_doctor_tries_the_credentials_on_a_made_up_url(obs, cdn, provider):
    paths, policy = cached(obs, cdn, 2), obs.policy(**cdn.spec(provider))

    def checks():
        found = json_lines(run("doctor", policy, *JSON))
        return [(c["check"], c["status"]) for c in found if c.get("check") in ("cdn", "edge")]

    assert checks() == [("cdn", "ok"), ("edge", "ok")]
    assert set(paths) <= set(cdn.copies)
    assert ".objmeta-rehearsal-" in repr(*cdn.calls())
    cdn.intercept = lambda seen: (403, {}, b"")
    assert checks() == [("cdn", "fail")]


@pytest.mark.parametrize(("prefix", "folder"), [("site/", "www/"), ("", "/site/")])
def test_a_key_prefix_under_which_nothing_is_purged_is_warned_of(obs, cdn, prefix, folder):
    policy = obs.policy(selector={"prefix": prefix}, **cdn.spec(keyPrefix=folder))
    assert "cdn[0].keyPrefix: " in run("validate", policy).stderr
