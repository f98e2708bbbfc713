"""The webhook of the real operator, on the OBS emulator."""

import asyncio
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import httpx
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from objmeta.controller.notifications.inbox import Inbox
from objmeta.controller.notifications.relay import relay_keys, signed
from objmeta.controller.notifications.tokens import Token
from objmeta.controller.resource import Resource
from tests.support.manifests import condition
from tests.support.notifications import HOOKED, TOKEN, hook_secret, record
from tests.support.waiting import eventually

WANTED = "max-age=60"


class Hook:
    def __init__(self, api, obs, operator, settled, client):
        self.api, self.obs, self.operator, self.settled = api, obs, operator, settled
        self._client = client

    def apply(self, *rules, wait=True, **spec):
        self.policy = self.obs.policy(*rules, **HOOKED | spec)
        self.api.apply(self.policy)
        if wait:
            self.settled(self.policy)
        eventually(lambda: self.notified().get("webhookPath"))

    def notified(self):
        return self.api.get(self.policy).get("status", {}).get("notifications", {})

    def post(self, body, name="test", token=TOKEN, **more):
        more.setdefault("headers", {"Authorization": f"Bearer {token}"})
        content = {"content": body} if isinstance(body, bytes) else {"json": body}
        return self._client.post(f"{self.operator.hooks}/hooks/default/{name}", **content, **more)

    def announce(self, *keys, name="test"):
        assert self.post({"keys": keys}, name).status_code == 202

    def metric(self, name, *labels):
        return self.operator.metrics("test").get((f"objmeta_{name}", *labels), 0)

    def await_idle(self):
        eventually(lambda: not self.metric("notified_keys_waiting"))

    def sent(self):
        return [seen.method for seen in self.obs.emulator.requests]

    def is_fixed(self, key):
        return self.obs.bucket.get(key).headers.get("cache-control") == WANTED


@pytest.fixture
def hook(api, obs, start_operator, settled):
    api.apply(hook_secret())
    with httpx.Client(trust_env=False, timeout=60) as client:
        yield Hook(api, obs, start_operator(webhook=True), settled, client)


def test_an_upload_costs_a_read_a_write_and_a_check_and_nothing_else_costs_more_than_a_read(
    hook, obs
):
    hook.apply(selector={"prefix": "site/"})
    assert hook.notified() == {"webhookPath": "/hooks/default/test"}
    obs.bucket.put("site/a", b"", metadata={"build": "1"})
    obs.emulator.requests.clear()

    hook.announce("site/a", "site/a")
    hook.await_idle()
    assert hook.sent() == ["HEAD", "PUT", "HEAD"]
    assert (hook.is_fixed("site/a"), obs.bucket.get("site/a").metadata) == (True, {"build": "1"})

    hook.announce("site/a")  # as our own write would
    hook.announce("site/deleted")
    hook.announce(
        "other/a", "site/.objmeta-rehearsal-0123456789abcdef", "site/1.objmeta-journal.jsonl"
    )
    assert hook.post(record("site/a", name="ObjectRemoved:Delete")).status_code == 202
    hook.await_idle()
    assert hook.sent()[3:] == ["HEAD", "HEAD"]
    assert [hook.metric("notifications_total", r, "webhook") for r in ("accepted", "ignored")] == [
        3,
        2,
    ]
    assert hook.metric("notification_to_verified_seconds_count") == 1
    assert hook.metric("corrections_total") == 1
    eventually(lambda: hook.notified().get("lastReceivedTime"))


def test_a_stranger_learns_nothing_and_no_token_is_logged(hook, obs, api):
    hook.apply()
    api.apply(obs.policy(name="deaf"))
    body = {"keys": ["a"]}
    refusals = [
        hook.post(body, token=TOKEN[:-1]),
        hook.post(body, headers={}),
        hook.post(b"not JSON", token="wrong"),
        hook.post(body, "absent"),
        hook.post(body, "deaf"),
        hook.post(body, "absent", headers={}, params={"token": ""}),
        hook.post(body, headers={"Authorization": b"Bearer \xff"}),
    ]
    seen = {(r.status_code, r.text, *sorted(r.headers.keys())) for r in refusals}
    assert [answer[0] for answer in seen] == [401]
    assert hook.post(body, headers={}, params={"token": TOKEN}).status_code == 202
    url = httpx.URL(hook.operator.hooks)
    with socket.create_connection((url.host, url.port)) as raw:
        raw.sendall(f"POST /hooks/default/test?token={TOKEN} oops HTTP/1.1\r\n\r\n".encode())
        assert b" 400 " in raw.recv(100)
    exposed = hook.operator.log() + hook.operator.get("/metrics").text + str(api.get(hook.policy))
    assert TOKEN not in exposed


def test_bad_bodies_are_refused_and_no_url_is_fetched(hook, obs):
    hook.apply()
    obs.emulator.requests.clear()
    assert hook.post(b"{").status_code == 400
    assert hook.post(b" " * 3 * 2**20).status_code == 413
    assert hook.post({"keys": ["a"] * 10_001}).status_code == 413
    asking = {"Type": "SubscriptionConfirmation", "SubscribeURL": f"{obs.endpoint}/bucket/x"}
    assert hook.post(asking).status_code == 202
    eventually(lambda: "ever fetched" in hook.notified().get("message", ""))
    assert hook.sent() == []


def test_a_short_token_is_refused_until_it_is_replaced(hook, api, obs):
    api.apply(hook_secret("short"))
    hook.policy = obs.policy(**HOOKED)
    api.apply(hook.policy)
    eventually(lambda: "16 to 1,024" in hook.notified().get("message", ""))
    assert hook.post({"keys": []}, token="short").status_code == 401
    eventually(lambda: "NotificationsFailing" in [event["reason"] for event in api.events()])
    api.apply(hook_secret())
    eventually(lambda: hook.notified() == {"webhookPath": "/hooks/default/test"})
    hook.announce("a")


def test_the_status_says_if_the_installation_has_no_webhook(api, obs, operator, settled):
    api.apply(policy := obs.policy(**HOOKED))
    settled(
        policy, also=lambda s: "webhook.enabled" in s.get("notifications", {}).get("message", "")
    )


@pytest.mark.parametrize(
    "spec", [{"mode": "Audit"}, {"suspend": True}, {"limits": {"maxChanges": 0}}]
)
def test_what_keeps_a_pass_from_writing_keeps_a_notification_too(hook, obs, spec):
    obs.bucket.put("a", b"")
    hook.apply(wait=False, **spec)
    hook.announce("a")
    eventually(lambda: hook.metric("notified_objects_total", "drifted") == ("suspend" not in spec))
    assert hook.metric("notified_keys_waiting") == ("limits" in spec)
    assert not obs.emulator.writes


def test_conflicts_and_the_journal_hold_for_notified_keys(hook, obs, api, settled):
    api.apply(elder := obs.policy({"set": {"cacheControl": "no-store"}}, name="elder", priority=1))
    settled(elder)
    rule = {"set": {"cacheControl": WANTED, "contentLanguage": "de"}}
    hook.apply(rule, journal={"prefix": "journal/"})
    obs.bucket.put("a", b"", {"cache-control": "no-store"})
    hook.announce("a")
    hook.await_idle()
    headers = obs.bucket.get("a").headers
    assert (headers["cache-control"], headers["content-language"]) == ("no-store", "de")
    (journal,) = (key for key in obs.bucket.index if key.startswith("journal/test/"))
    assert b'"key":"a"' in obs.bucket.get(journal).body


def test_keys_do_not_wait_for_a_pass_and_share_its_max_changes(hook, obs, settled):
    obs.fill(5, prefix="listed")
    hold = obs.hold(lambda request: request.method == "GET")
    hook.apply(wait=False, limits={"maxChanges": 4})
    assert hold.reached.wait(60)
    hook.announce(*obs.fill(3, prefix="notified"))
    hook.await_idle()
    assert len(obs.emulator.writes) == 3
    hold.released.set()
    objects = settled(hook.policy, "InSync", "ObjectsDrifted")["status"]["objects"]
    assert (objects["corrected"], objects["drifted"], len(obs.emulator.writes)) == (1, 4, 4)


def test_too_many_keys_give_way_to_one_early_pass_and_hold_up_no_other_policy(
    hook, obs, api, settled
):
    other = obs.policy(name="other", selector={"prefix": "other/"}, **HOOKED)
    api.apply(other)
    settled(other, also=lambda status: status.get("notifications", {}).get("webhookPath"))
    hook.apply(selector={"prefix": "k"})
    keys = obs.fill(3)
    hold = obs.hold(lambda request: "/kflood" in request.path)
    with ThreadPoolExecutor(3) as senders:
        batches = [[f"kflood{batch}-{n}" for n in range(7000)] for batch in range(3)]
        list(senders.map(lambda batch: hook.announce(*batch), batches))
    obs.bucket.put("other/a", b"")
    hook.announce("other/a", name="other")
    eventually(lambda: hook.is_fixed("other/a"))
    assert hook.metric("notified_keys_waiting") < 200
    hold.released.set()
    settled(hook.policy, also=lambda status: status["objects"]["corrected"] == len(keys))
    assert hook.metric("notification_overflows_total") == 1
    assert hook.metric("passes_total", "succeeded") == 2


def test_a_key_that_fails_is_tried_again_and_shows_in_the_status(hook, obs):
    hook.apply()
    obs.bucket.put("a", b"")
    obs.deny("obs:object:ModifyObjectMetaData")
    hook.announce("a")
    eventually(lambda: hook.metric("notified_objects_total", "failed"))
    eventually(lambda: "a: AccessDenied" in hook.notified().get("message", ""))
    obs.deny()
    eventually(lambda: hook.is_fixed("a"))


def test_a_loss_among_notified_keys_stalls_the_policy(hook, obs, api):
    async def losing(request, proceed):
        reply = await proceed()
        if request.method == "PUT":
            obs.bucket.get(request.path.rpartition("/")[2]).metadata.clear()
        return reply

    hook.apply()
    obs.emulator.intercept = losing
    hook.announce(*(keys := obs.fill(30, metadata={"build": "1"})))
    eventually(lambda: condition(api.get(hook.policy), "Stalled").get("reason") == "FieldLost")
    hook.announce(*keys)
    hook.await_idle()
    (harmed,) = (key for key in keys if not obs.bucket.get(key).metadata)
    assert api.get(hook.policy)["status"]["findings"][0]["key"] == harmed


def test_the_status_tells_of_a_writer_that_answers_each_edit_with_its_own(hook, obs):
    hook.apply()
    for count in (1, 2, 3):
        obs.bucket.put("a", b"")
        hook.announce("a")
        hook.await_idle()
        assert len(obs.emulator.writes) == count
    eventually(lambda: "keeps undoing" in hook.notified().get("message", ""))


async def test_a_standby_hands_keys_on_without_the_token(hook, obs):
    await asyncio.to_thread(hook.apply)
    obs.bucket.put("a", b"")
    seen = asyncio.Queue()

    async def eavesdrop(request):
        seen.put_nowait((dict(request.headers), await request.read()))
        return web.Response(status=202)

    resource = Resource.of(hook.api.get(hook.policy))
    inbox = Inbox(resource, resource.parse(), None, lambda: 10)
    inbox.token = Token(TOKEN)
    inbox.enqueue(["a"])
    async with RawTestServer(eavesdrop) as leader:
        relaying = asyncio.create_task(relay_keys(inbox, lambda: f"127.0.0.1:{leader.port}"))
        headers, body = await seen.get()
        relaying.cancel()
    assert TOKEN not in f"{headers}{body}"

    headers = {name: value for name, value in headers.items() if name.startswith("X-")}
    with patch("time.time", return_value=time.time() - 400):
        stale = signed(Token(TOKEN), inbox.path, "keys", body)
    forgeries = [
        (body.replace(b'"a"', b'"b"'), headers),
        (body, headers | {"X-Objmeta-Relay": "overflow"}),
        (body, signed(Token("another-token-of-some-length"), inbox.path, "keys", body)),
        (body, stale),
    ]
    assert [hook.post(b, headers=h).status_code for b, h in forgeries] == [400, 401, 401, 401]
    assert hook.post(body, headers=headers).status_code == 202
    await asyncio.to_thread(eventually, lambda: hook.is_fixed("a"))
