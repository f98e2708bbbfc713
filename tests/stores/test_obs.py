import base64
import ssl
from datetime import UTC, datetime, timedelta

import pytest
import trustme

from objmeta.sandbox.obs import ACCESS_KEY, Quirks
from objmeta.stores.errors import BucketError
from tests.support import faults
from tests.support.buckets import ODD_KEYS
from tests.support.cli import with_manifests
from tests.support.engine import run_pass
from tests.support.manifests import counts

REMOVAL = {"remove": ["metadata.old"]}
OLD = {"metadata": {"old": "1"}}
PROTOCOL = (
    "host",
    "date",
    "authorization",
    "user-agent",
    "accept",
    "accept-encoding",
    "content-length",
)


def writes(obs):
    """Each write's query, and the headers that concern the object."""
    return [
        (list(seen.query), {n: v for n, v in seen.headers.items() if n not in PROTOCOL})
        for seen in obs.emulator.writes
    ]


def edit(directive, **headers):
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    return ["metadata"], {"x-obs-metadata-directive": directive, **named}


async def test_we_send_the_three_sample_requests_of_the_modify_page(obs):
    obs.bucket.put("object", storage_class="WARM")
    await run_pass(
        obs.policy({"set": {"contentType": "application/zip", "metadata": {"test": "meta"}}})
    )
    await run_pass(obs.policy({"remove": ["metadata.test"]}))
    await run_pass(obs.policy({"set": {"storageClass": "COLD", "metadata": {"test": "newmeta"}}}))
    assert writes(obs) == [
        edit("REPLACE_NEW", content_type="application/zip", x_obs_meta_test="meta"),
        edit("REPLACE", content_type="application/zip"),
        edit("REPLACE_NEW", x_obs_meta_test="newmeta", x_obs_storage_class="COLD"),
    ]


async def test_replace_new_carries_the_changed_header_and_the_whole_custom_set(obs):
    obs.bucket.put("k", headers={"content-language": "de"}, metadata={"a": "1"})
    await run_pass(obs.policy())
    assert writes(obs) == [edit("REPLACE_NEW", cache_control="max-age=60", x_obs_meta_a="1")]


async def test_tags_go_first_and_the_class_last(obs):
    obs.bucket.put("k", tags={"a b": "é&"}, **OLD)
    report = await run_pass(
        obs.policy(REMOVAL | {"set": {"storageClass": "COLD", "tags": {"n": ""}}})
    )
    assert report.counts == counts(corrected=1)
    assert writes(obs)[0][0] == ["tagging"]
    assert writes(obs)[1:] == [
        edit("REPLACE", x_obs_tagging="a%20b=%C3%A9%26&n="),
        edit("REPLACE_NEW", x_obs_storage_class="COLD"),
    ]


async def test_tags_are_read_only_when_needed(obs):
    obs.bucket.put("k", tags={"a": "1"})
    await run_pass(obs.policy())
    assert not any("tagging" in seen.query for seen in obs.emulator.requests)


@pytest.mark.parametrize("ignores_encoding_type", [False, True])
@pytest.mark.parametrize("addressing", ["path", "virtualHost", "customDomain"])
async def test_odd_keys_on_every_page_boundary(obs, addressing, ignores_encoding_type):
    obs.emulator.quirks, obs.emulator.page_size = (
        Quirks(ignores_encoding_type=ignores_encoding_type),
        1,
    )
    obs.bucket.custom_domain = "cdn.example.test"
    host = {"path": "127.0.0.1", "virtualHost": "obs.test", "customDomain": "cdn.example.test"}[
        addressing
    ]
    for key in ODD_KEYS:
        obs.bucket.put(key, key.encode())
    where = {"addressing": addressing, "endpoint": obs.endpoint.replace("127.0.0.1", host)}
    report = await run_pass(obs.policy(bucket=where))
    assert report.counts == counts(corrected=len(ODD_KEYS))
    assert sorted(seen.key for seen in obs.emulator.writes) == sorted(ODD_KEYS)
    expected_host = f"bucket.{host}" if addressing == "virtualHost" else host
    assert {seen.headers["host"].split(":")[0] for seen in obs.emulator.requests} == {expected_host}


async def test_a_temporary_token_with_a_trailing_newline(obs):
    obs.bucket.put("k")
    obs.emulator.accounts[ACCESS_KEY].token = "temporary"
    env = {
        name: value + "\r\n"
        for name, value in (obs.env | {"OBS_SECURITY_TOKEN": "temporary"}).items()
    }
    assert (await run_pass(obs.policy(), env)).counts == counts(corrected=1)


async def test_requester_pays(obs):
    obs.bucket.put("k")
    obs.bucket.requester_pays = True
    with pytest.raises(BucketError, match="requesterPays"):
        await run_pass(obs.policy())
    assert (await run_pass(obs.policy(bucket={"requesterPays": True}))).counts == counts(
        corrected=1
    )


@pytest.mark.parametrize(
    "quirks", [Quirks(), Quirks(edit_needs_sse_c_key=True, head_errors_lack_code=True)]
)
async def test_a_bucket_that_mixes_sse_c_and_plain_objects(obs, quirks):
    obs.emulator.quirks, key = quirks, bytes(range(32))
    for number in range(6):
        obs.bucket.put(f"k{number}", sse_c_key=key if number % 2 else None)
    without_key = await run_pass(obs.policy(mode="Audit"))
    assert without_key.counts == counts(drifted=3, failed=3)
    assert "OBS_SSE_C_KEY" in without_key.results["k1"].message
    env = obs.env | {"OBS_SSE_C_KEY": base64.b64encode(key).decode()}
    assert (await run_pass(obs.policy(), env)).counts == counts(corrected=6)


async def test_versions_and_delete_markers(obs):
    obs.bucket.versioned = True
    old, _ = obs.bucket.put("k", b"1"), obs.bucket.put("k", b"2")
    obs.bucket.put("deleted")
    obs.bucket.delete("deleted")
    assert (await run_pass(obs.policy())).counts == counts(corrected=1)

    named = {"objects": [{"key": "k", "versionId": old.version_id}, {"key": "deleted"}]}
    report = await run_pass(obs.policy({"set": {"tags": {"old": "yes"}}}, selector=named))
    assert report.reasons() == {"k": ("corrected", None), "deleted": ("failed", "NoSuchKey")}
    assert "delete marker" in report.results["deleted"].message
    assert (obs.bucket.get("k", old.version_id).tags, obs.bucket.get("k").tags) == (
        {"old": "yes"},
        {},
    )


async def test_named_objects_need_no_list_permission(obs):
    obs.bucket.put("k")
    obs.deny("obs:bucket:ListBucket")
    assert (await run_pass(obs.policy(selector={"objects": [{"key": "k"}]}))).counts == counts(
        corrected=1
    )


@pytest.mark.parametrize(
    ("stored", "rule", "reason"),
    [
        ({"storage_class": "COLD"}, {"set": {"cacheControl": "a"}}, "Archived"),
        ({"storage_class": "COLD"}, {"set": {"storageClass": "WARM"}}, "Archived"),
        (OLD | {"expiry": datetime(2040, 1, 1, tzinfo=UTC)}, REMOVAL, "HasExpiry"),
        (
            {"metadata": {"big": "x" * 8180}},
            {"set": {"metadata": {"more": "x" * 10}}},
            "LimitExceeded",
        ),
        ({"tags": dict.fromkeys("0123456789", "")}, {"set": {"tags": {"a": ""}}}, "LimitExceeded"),
    ],
)
async def test_a_change_that_risks_a_loss_is_skipped_in_plan_and_apply(obs, stored, rule, reason):
    obs.bucket.put("k", **stored)
    for dry_run in (True, False):
        report = await run_pass(obs.policy(rule), dry_run=dry_run)
        assert report.reasons() == {"k": ("skipped", reason)}
    assert not obs.emulator.writes


async def test_a_removal_is_skipped_when_the_tags_cannot_be_read_but_not_when_there_are_none(obs):
    obs.bucket.put("k", tags={"a": "1"}, **OLD)
    obs.deny("obs:object:GetObjectTagging")
    assert (await run_pass(obs.policy(REMOVAL))).reasons() == {"k": ("skipped", "TagsUnreadable")}
    obs.deny()
    obs.bucket.tagging = False
    obs.bucket.put("k", **OLD)
    assert (await run_pass(obs.policy(REMOVAL))).counts == counts(corrected=1)


async def test_a_buckets_lifecycle_rule_is_no_obstacle(obs):
    rule = {"x-obs-expiration": 'expiry-date="Thu, 31 Jan 2030 00:00:00 GMT", rule-id="old"'}
    obs.bucket.put("k", extra_headers=rule, **OLD)
    assert (await run_pass(obs.policy(REMOVAL))).counts == counts(corrected=1)


async def test_a_restored_object_leaves_the_archive_before_it_is_edited(obs):
    obs.bucket.put("k", storage_class="COLD", restored=True, **OLD)
    report = await run_pass(obs.policy(REMOVAL | {"set": {"storageClass": "STANDARD"}}))
    assert report.counts == counts(corrected=1)
    assert writes(obs) == [
        edit("REPLACE_NEW", x_obs_meta_old="1", x_obs_storage_class="STANDARD"),
        edit("REPLACE"),
    ]


@pytest.mark.parametrize(
    ("forced", "expected"), [(True, ("skipped", "HiddenMetadata")), (False, ("corrected", None))]
)
async def test_a_forced_attachment_is_never_stored(obs, forced, expected):
    obs.emulator.quirks = Quirks(forces_attachment=forced)
    stored = "inline" if forced else "attachment"
    obs.bucket.put("k", headers={"content-disposition": stored}, **OLD)
    obs.bucket.put("other")
    assert (await run_pass(obs.policy(REMOVAL))).reasons() == {"k": expected}
    assert obs.bucket.get("k").headers == {"content-disposition": stored}


async def test_errors_carry_the_code_the_request_id_and_a_hint(obs):
    obs.bucket.put("k")
    obs.deny("obs:object:ModifyObjectMetaData")
    message = (await run_pass(obs.policy())).results["k"].message
    assert message.startswith("HTTP 403 AccessDenied (request ")
    assert message.endswith("need obs:object:ModifyObjectMetaData")

    obs.deny("obs:bucket:ListBucket")
    with pytest.raises(BucketError, match="obs:bucket:ListBucket"):
        await run_pass(obs.policy())

    obs.emulator.clock_skew = timedelta(hours=1)
    with pytest.raises(BucketError, match=r"RequestTimeTooSkewed \(request \w{32}\).*clock"):
        await run_pass(obs.policy())


async def test_bad_credentials_are_recognised_when_a_head_carries_no_code(obs):
    obs.emulator.quirks = Quirks(head_errors_lack_code=True)
    with pytest.raises(BucketError, match="SignatureDoesNotMatch"):
        await run_pass(
            obs.policy(selector={"objects": [{"key": "k"}]}),
            obs.env | {"OBS_SECRET_ACCESS_KEY": "x"},
        )


async def test_a_symlink_is_skipped(obs):
    obs.bucket.put("k", extra_headers={"x-obs-object-type": "Symlink"})
    assert (await run_pass(obs.policy())).reasons() == {"k": ("skipped", "Symlink")}
    assert not obs.emulator.writes


@pytest.mark.parametrize("cause", ["expiry", "attachment", None])
def test_plan_says_what_cannot_be_undone(obs, tmp_path, cause):
    obs.emulator.quirks = Quirks(forces_attachment=cause == "attachment")
    obs.bucket.put("k", expiry=datetime(2040, 1, 1, tzinfo=UTC) if cause == "expiry" else None)
    is_foretold = "# warning: this cannot be undone" in with_manifests("plan", obs.policy()).stdout
    for command in ("apply", "undo"):
        result = with_manifests(command, obs.policy(), args=["--journal", tmp_path / "journal"])
    assert (is_foretold, result.returncode) == ((True, 1) if cause else (False, 0))


async def test_a_redirect_in_a_folder_draws_a_warning(obs):
    for key in ("root", "folder/k"):
        obs.bucket.put(key)
    results = (await run_pass(obs.policy({"set": {"websiteRedirectLocation": "/a"}}))).results
    assert {key: len(result.warnings) for key, result in results.items()} == {
        "root": 0,
        "folder/k": 1,
    }


@pytest.mark.parametrize("addressing", ["path", "virtualHost"])
async def test_for_a_name_with_dots_the_advice_is_a_custom_domain(obs, addressing):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("obs.test", "*.obs.test").configure_cert(tls)
    obs.emulator.intercept = faults.status(403, x_obs_error_code="VirtualHostDomainRequired")
    with obs.emulator.serve(tls) as endpoint:
        where = {"name": "www.example", "endpoint": endpoint.replace("127.0.0.1", "obs.test")}
        with pytest.raises(BucketError, match="addressing: customDomain") as stopped:
            await run_pass(
                obs.policy(bucket=where | {"addressing": addressing}),
                obs.env | {"ca.crt": authority.cert_pem.bytes().decode()},
            )
    assert "virtualHost" not in stopped.value.message


async def test_tags_that_were_only_counted_must_not_vanish(obs):
    stored = obs.bucket.put("k", tags={"a": "1"})

    async def drop_tags(request, proceed):
        stored.tags.clear()
        return await proceed()

    obs.emulator.intercept = faults.when(lambda request: request.method == "PUT", drop_tags)
    with pytest.raises(BucketError, match="tagging-count"):
        await run_pass(obs.policy())


async def test_an_edit_that_shortens_a_lock_is_noticed(obs):
    obs.bucket.put("k")

    async def show_lock(request, proceed):
        response = await proceed()
        year = 2027 if obs.emulator.writes else 2037
        response.headers["x-obs-object-lock-mode"] = "COMPLIANCE"
        response.headers["x-obs-object-lock-retain-until-date"] = f"{year}-01-01T00:00:00Z"
        return response

    obs.emulator.intercept = show_lock
    with pytest.raises(BucketError, match=r"retain-until-date \(was '2037"):
        await run_pass(obs.policy())
