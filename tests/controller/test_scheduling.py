import asyncio
import json
import signal
import threading
from contextlib import contextmanager

from aiohttp import web

from objmeta.sandbox.obs.server import serve_in_thread
from tests.support import faults
from tests.support.cli import objmeta
from tests.support.manifests import condition, counts
from tests.support.relay import forwarder
from tests.support.waiting import eventually

REQUEST = "reconcile.objmeta.dev/requestedAt"
IN_SYNC = {"headers": {"cache-control": "max-age=60"}}


def test_a_spec_change_cancels_the_pass_under_way(obs, api, operator, settled):
    obs.fill(10)
    hold = obs.hold(lambda request: request.method == "HEAD")
    api.apply(obs.policy({"set": {"cacheControl": "first"}}))
    assert hold.reached.wait(30)
    api.apply(policy := obs.policy({"set": {"cacheControl": "second"}}))
    eventually(lambda: len(obs.sent("GET")) == 2)
    hold.released.set()
    settled(policy)
    assert {seen.headers["cache-control"] for seen in obs.emulator.writes} == {"second"}


def test_routine_passes_are_cheap_and_a_request_reads_everything(obs, api, operator, settled):
    obs.fill(2500, **IN_SYNC)
    api.apply(policy := obs.policy(interval="1s"))
    eventually(lambda: len(obs.sent("GET")) > 6)
    heads_before_third_pass = [seen.method for seen in obs.emulator.requests.copy()]
    listings = [n for n, method in enumerate(heads_before_third_pass) if method == "GET"]
    assert 2500 + 1000 <= heads_before_third_pass[: listings[6]].count("HEAD") <= 2500 + 1020
    assert settled(policy)["status"]["objects"] == counts(inSync=2500)

    api.apply(policy := obs.policy(interval="1d"))
    settled(policy)
    obs.emulator.requests.clear()
    policy["metadata"]["annotations"] = {REQUEST: "now"}
    api.apply(policy)
    settled(policy, also=lambda status: status.get("lastHandledReconcileAt") == "now")
    assert len(obs.sent("HEAD")) == 2500


def test_a_restart_goes_on_from_the_checkpoint(obs, api, start_operator, settled):
    obs.fill(400, prefix="é ")
    hold = obs.hold(lambda request: (request["key"] or "") >= "é 000250")
    first = start_operator()
    api.apply(policy := obs.policy())
    eventually(
        lambda: (
            (api.get(policy).get("status", {}).get("progress") or {}).get("checkpoint")
            == "%C3%A9%20000199"
        )
    )
    assert "so far" in condition(api.get(policy), "Reconciling")["message"]

    first.kill()
    hold.released.set()
    obs.emulator.requests.clear()
    start_operator()

    status = settled(policy)["status"]
    assert (status["objects"], status.get("progress")) == (counts(corrected=350, inSync=50), None)
    assert (min(seen.key for seen in obs.sent("HEAD")), obs.cache_controls()) == (
        "é 000200",
        {"max-age=60"},
    )


def test_after_a_restart_the_newer_policy_still_yields(obs, api, start_operator, settled):
    obs.bucket.put("k")
    older = obs.policy({"set": {"cacheControl": "older"}}, name="z-older")
    older["metadata"]["creationTimestamp"] = "2020-01-01T00:00:00Z"
    newer = obs.policy({"set": {"cacheControl": "newer"}}, name="a-newer")
    for policy in (newer, older):
        api.apply(policy)
    start_operator()
    settled(older)
    assert (
        settled(newer, "InSync", "ObjectsSkipped")["status"]["findings"][0]["reason"] == "Conflict"
    )
    assert [seen.headers["cache-control"] for seen in obs.emulator.writes] == ["older"]


def test_policies_converge_while_one_hangs_and_one_is_broken(obs, api, start_operator):
    obs.fill(2000, "huge/")
    obs.hold(lambda request: (request["key"] or "").startswith("huge/"))
    api.apply(obs.policy(name="huge", selector={"prefix": "huge/"}, limits={"concurrency": 1024}))
    api.apply(obs.policy(name="broken", bucket={"name": "missing"}))
    for number in range(30):
        obs.bucket.put(f"small/{number}/k")
        api.apply(obs.policy(name=f"small-{number}", selector={"prefix": f"small/{number}/"}))
    operator = start_operator("--max-requests=64", "--timeout=600")

    def all_ready():
        assert operator.get("/healthz").status_code == 200
        return (
            operator.get("/metrics").text.count("\nobjmeta_last_success_timestamp_seconds{") == 30
        )

    eventually(all_ready)
    assert len(obs.emulator.writes) == 30
    assert sum(seen.key.startswith("huge/") for seen in obs.sent("HEAD")) <= 64


def test_sigterm_during_a_pass_ends_the_operator_cleanly(obs, api, operator):
    obs.fill(3)
    hold = obs.hold(lambda request: request.method == "HEAD")
    api.apply(obs.policy())
    assert hold.reached.wait(30)
    operator.process.send_signal(signal.SIGTERM)
    assert operator.process.wait(30) == 0
    assert [line for line in operator.log().splitlines() if " info " not in line] == []


@contextmanager
def api_behind(api, folder, handler):
    """A kubeconfig that reaches the API through the handler, and its token's file."""
    config = json.loads(api.kubeconfig.read_text())
    cluster, token = config["clusters"][0]["cluster"], folder / "token"
    with serve_in_thread(forwarder(cluster["server"], handler), lambda *_: {}, None) as url:
        cluster["server"], config["users"][0]["user"] = url, {"tokenFile": str(token)}
        token.write_text("first\n")
        (kubeconfig := folder / "relayed").write_text(json.dumps(config))
        yield kubeconfig, token


async def silent_watch(request, until):
    response = web.StreamResponse()
    await response.prepare(request)
    while not until():  # noqa: ASYNC110
        await asyncio.sleep(0.05)
    return response


def test_a_dead_watch_fails_liveness_while_the_lists_keep_the_work_going(
    obs, api, start_operator, settled, tmp_path
):
    watching = threading.Event()

    async def swallow_watches(request, forward):
        if "watch" in request.query:
            watching.set()
            return await silent_watch(request, until=lambda: False)
        return await forward()

    with api_behind(api, tmp_path, swallow_watches) as (kubeconfig, _):
        operator = start_operator("--resync-interval=0.2", kubeconfig=kubeconfig)
        assert watching.wait(30)
        assert operator.get("/healthz").status_code == 200
        api.apply(policy := obs.policy())
        settled(policy)
        eventually(lambda: operator.get("/healthz").text == "the watch is dead\n")
        api.delete(policy)
        eventually(lambda: not operator.metrics("test"))


def test_the_token_is_read_again_when_it_is_rotated(obs, api, start_operator, settled, tmp_path):
    valid, watched_with = ["first"], set()

    async def check_token(request, forward):
        token = request.headers["authorization"].removeprefix("Bearer ")
        if token not in valid:
            return web.json_response({"kind": "Status", "code": 401}, status=401)
        if "watch" in request.query:
            watched_with.add(token)
            return await silent_watch(request, until=lambda: token not in valid)
        return await forward()

    with api_behind(api, tmp_path, check_token) as (kubeconfig, token):
        operator = start_operator("--resync-interval=0.2", kubeconfig=kubeconfig)
        eventually(lambda: watched_with)
        token.write_text("second\n")
        valid[0] = "second"
        eventually(lambda: "second" in watched_with)
        api.apply(policy := obs.policy())
        settled(policy)
        assert operator.process.poll() is None


def test_a_busy_api_server_does_not_fail_the_start(obs, api, start_operator, settled, tmp_path):
    busy = faults.when(lambda request: True, faults.status(429), times=2)
    with api_behind(api, tmp_path, busy) as (kubeconfig, _):
        api.apply(policy := obs.policy())
        start_operator(kubeconfig=kubeconfig)
        settled(policy)
    assert busy.count == 2


def test_a_missing_crd_is_named(api, tmp_path):
    async def unknown_kind(request, forward):
        return web.Response(status=404, text="404 page not found")

    with api_behind(api, tmp_path, unknown_kind) as (kubeconfig, _):
        result = objmeta("run", "-A", env={"KUBECONFIG": str(kubeconfig)})
    assert (result.returncode, "install the CRD" in result.stderr) == (2, True)


def test_a_prefix_that_cannot_be_listed_does_not_starve_the_others(obs, api, operator, settled):
    obs.fill(250, "a/", **IN_SYNC)
    denied = faults.status(403, x_obs_error_code="AccessDenied")
    obs.emulator.intercept = faults.when(lambda r: r.query.get("prefix") == "b/", denied)
    api.apply(policy := obs.policy(selector={"include": ["a/**", "b/**"]}, interval="1s"))
    settled(policy, reason="AccessDenied")
    for key in ("a/0", "a/z"):
        obs.bucket.put(key)
    eventually(lambda: obs.cache_controls() == {"max-age=60"})
