"""The commands of the guides that need a cluster."""

from tests.servers.install import cluster_tool
from tests.support.guides import ENDPOINT, Guide
from tests.support.manifests import condition
from tests.support.waiting import eventually


def test_uploads_are_fixed_as_they_arrive_until_the_policy_is_stopped(release, obs, tmp_path):
    bucket = obs.emulator.create_bucket("www-example")
    release.install(webhook={"enabled": True})
    operator = release.start_operator()
    addresses = {
        ENDPOINT: obs.endpoint,
        "-n web": f"-n {release.tenant}",
        "objmeta-webhook.objmeta-system": operator.ip,
        "/hooks/web": f"/hooks/{release.tenant}",
    }
    (tmp_path / ".env").write_text("".join(f"{name}={value}\n" for name, value in obs.env.items()))
    env, tools = {"KUBECONFIG": str(release.cluster.kubeconfig)}, [cluster_tool("kubectl").parent]
    uploads = Guide("uploads", tmp_path, addresses)
    uploads.run(0, env, tools)
    bucket.put("new.css", b"content")
    uploads.run(1, env, tools)
    eventually(lambda: bucket.get("new.css").headers.get("content-type") == "text/css")
    Guide("change", tmp_path, addresses).run(1, env, tools)
    eventually(lambda: condition(release.policy("website"), "InSync")["reason"] == "Suspended")
