"""The chart's alerts and dashboard, on a real Prometheus."""

import json
import re
import subprocess

import httpx
import pytest
import yaml

from tests.cluster.release import CHART
from tests.cluster.test_notifications import announce, await_hook, hook_of
from tests.servers.install import debian_tool
from tests.servers.processes import LOOPBACK, LoggedProcess, answers, reserved_port
from tests.support.notifications import HOOKED, hook_secret
from tests.support.waiting import eventually

POLICY = 'namespace="web", policy="site"'
INTERVALS = {
    f'objmeta_interval_seconds{{{POLICY}, field="interval"}}': "600x1000",
    f'objmeta_interval_seconds{{{POLICY}, field="fullScanInterval"}}': "3600x1000",
}
# For each alert: series with a value for each minute; then a minute just before it fires, one at
# which it does, and one at which it has cleared.
ALERTS = {
    "ObjmetaNoLeader": ({"objmeta_leader{}": "1x4 0x9 1x9"}, 9, 11, 16),
    "ObjmetaPolicyNotReady": ({f"objmeta_ready{{{POLICY}}}": "1x4 0x39 1x9"}, 34, 36, 46),
    "ObjmetaObjectsOutOfSync": (
        {
            f'objmeta_objects{{{POLICY}, outcome="skipped"}}': "2x369 0x9",
            f'objmeta_objects{{{POLICY}, outcome="inSync"}}': "5x380",
        },
        *(359, 361, 371),
    ),
    "ObjmetaEdgeStale": ({f"objmeta_cdn_stale_urls{{{POLICY}}}": "0x4 3x24 0x9"}, 19, 21, 31),
    "ObjmetaNamespaceUnreadable": (
        {'objmeta_namespace_readable{watched="web"}': "0x9 1x9"},
        4,
        6,
        11,
    ),
    "ObjmetaPassNeverEnds": (
        INTERVALS | {f"objmeta_pass_start_timestamp_seconds{{{POLICY}}}": "60x99 0x9"},
        *(91, 93, 101),
    ),
    "ObjmetaLastSuccessOld": (
        INTERVALS | {f"objmeta_last_success_timestamp_seconds{{{POLICY}}}": "0x109 6600x9"},
        *(100, 102, 111),
    ),
}


def rendered(cluster, name):
    enabled = "--set=prometheusRule.enabled=true,serviceMonitor.enabled=true"
    documents = yaml.safe_load_all(cluster.helm("template", name, CHART, enabled).stdout)
    return {document["kind"]: document.get("spec") for document in documents}


@pytest.mark.parametrize("name", ALERTS)
def test_an_alert_fires_and_clears(cluster, tmp_path, name):
    rules = rendered(cluster, "objmeta")["PrometheusRule"]
    assert {rule["alert"] for rule in rules["groups"][0]["rules"]} == ALERTS.keys()
    series, *minutes = ALERTS[name]
    case = {
        "interval": "1m",
        "input_series": [
            {"series": each.replace("{", '{job="objmeta-metrics", '), "values": values}
            for each, values in series.items()
        ],
        "promql_expr_test": [
            {
                "expr": f'count(ALERTS{{alertname="{name}", alertstate="firing"}}) or vector(0)',
                "eval_time": f"{minute}m",
                "exp_samples": [{"labels": "{}", "value": firing}],
            }
            for minute, firing in zip(minutes, (0, 1, 0), strict=True)
        ],
    }
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(rules))
    (tmp_path / "test.yaml").write_text(
        yaml.safe_dump({"rule_files": ["rules.yaml"], "tests": [case]})
    )
    command = [debian_tool("promtool"), "test", "rules", "test.yaml"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_prometheus_scrapes_the_operator_and_answers_every_query_of_the_dashboard(
    release, cluster, obs, tmp_path
):
    release.install(dashboard={"enabled": True}, webhook={"enabled": True})
    operator, chart = release.start_operator(), rendered(cluster, release.name)
    stored = cluster.get("configmap", f"{release.name}-dashboard", release.namespace)
    assert stored["metadata"]["labels"]["grafana_dashboard"] == "1"
    dashboard = json.loads(stored["data"]["objmeta.json"])
    (endpoint,) = chart["ServiceMonitor"]["endpoints"]
    scrape = {
        "job_name": f"{release.name}-metrics",  # The Prometheus Operator names it by the Service.
        "honor_labels": endpoint["honorLabels"],
        "static_configs": [
            {"targets": [operator.url.removeprefix("http://")], "labels": {"namespace": "system"}}
        ],
    }
    often = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config = {"global": often, "rule_files": ["rules.yaml"], "scrape_configs": [scrape]}
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(chart["PrometheusRule"]))
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    release.apply_with_keys(hook_secret(), obs.policy(**HOOKED))
    release.apply(obs.policy(name="broken", bucket={"name": "absent"}))
    await_hook(release)

    with reserved_port() as port:
        command = [
            debian_tool("prometheus"),
            "--config.file=config.yaml",
            "--storage.tsdb.path=data",
        ]
        with LoggedProcess(
            "prometheus", [*command, f"--web.listen-address={LOOPBACK}:{port}"], tmp_path
        ) as server:
            server.wait_until(lambda: answers(f"http://{LOOPBACK}:{port}/-/ready"))

            def ask(query):
                for variable, value in (("namespace", release.tenant), ("policy", ".*")):
                    query = query.replace(f"${variable}", value)
                query = query.replace("$__rate_interval", "1m")
                url = f"http://{LOOPBACK}:{port}/api/v1/query"
                reply = httpx.get(url, params={"query": query}, trust_env=False)
                return [
                    s
                    for s in reply.raise_for_status().json()["data"]["result"]
                    if s["value"][1] != "NaN"
                ]

            for uploads in (1, 2):  # A rate needs a series that grows between two scrapes.
                announce(hook_of(release, operator), obs.fill(1, f"upload{uploads}"))
                eventually(
                    lambda n=uploads: ask(f"objmeta_notification_to_verified_seconds_count == {n}")
                )
            for query in (t["expr"] for panel in dashboard["panels"] for t in panel["targets"]):
                assert ask(query), query
            for variable in dashboard["templating"]["list"][1:]:
                series, label = re.fullmatch(
                    r"label_values\((.*), (\w+)\)", variable["query"]
                ).groups()
                assert {s["metric"][label] for s in ask(series)} in (
                    {release.tenant},
                    {"test", "broken"},
                )
            (alert,) = eventually(lambda: ask('ALERTS{alertname="ObjmetaPolicyNotReady"}'))
            assert (alert["metric"]["namespace"], alert["metric"]["policy"]) == (
                release.tenant,
                "broken",
            )
            eventually(lambda: not ask('ALERTS{alertname="ObjmetaNoLeader"}'))
