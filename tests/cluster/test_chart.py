"""What the chart installs, what it may do, and what an upgrade or an uninstall leaves."""

import json
import re
import shutil

import pytest
import yaml

from objmeta import __version__
from tests.cluster.release import CHART, CRD, complaints, samples
from tests.support.cli import ROOT
from tests.support.waiting import eventually

MONITORING = {"serviceMonitor": {"enabled": True}, "prometheusRule": {"enabled": True}}


def template(cluster, **values):
    flags = [f"--set-json={name}={json.dumps(value)}" for name, value in values.items()]
    return cluster.helm("template", "objmeta", CHART, *flags, check=False)


def rendered(cluster, **values):
    """By kind. Of several, the last."""
    result = template(cluster, **values)
    assert result.returncode == 0, result.stderr
    return {each["kind"]: each for each in yaml.safe_load_all(result.stdout) if each}


def rights(cluster, user, namespace):
    """All that `user` may do in `namespace`, as `verb resource`."""
    review = {
        "apiVersion": "authorization.k8s.io/v1",
        "kind": "SelfSubjectRulesReview",
        "spec": {"namespace": namespace},
    }
    path = "/apis/authorization.k8s.io/v1/selfsubjectrulesreviews"
    command = ("create", f"--raw={path}", "--filename=-", f"--as={user}")
    answer = json.loads(cluster.kubectl(*command, stdin=json.dumps(review)).stdout)
    return {
        " ".join([verb, resource, *rule.get("resourceNames", ())])
        for rule in answer["status"]["resourceRules"]
        for resource in rule["resources"]
        for verb in rule["verbs"]
    }


def test_the_chart_passes_lint(cluster):
    assert "0 chart(s) failed" in cluster.helm("lint", "--strict", CHART).stdout


def test_the_chart_is_of_this_version(cluster):
    (container,) = rendered(cluster)["Deployment"]["spec"]["template"]["spec"]["containers"]
    assert container["image"] == f"objmeta:{__version__}"
    # A node would keep the released image, which does not know this chart's flags.
    assert container["image"] != "objmeta:0.1.0"


def test_the_crd_is_the_generated_one_and_optional(cluster):
    generated = yaml.safe_load((ROOT / "crds" / "objectmetadatapolicies.yaml").read_text())
    assert rendered(cluster)["CustomResourceDefinition"]["spec"] == generated["spec"]
    assert "CustomResourceDefinition" not in rendered(cluster, crds={"install": False})


@pytest.mark.parametrize(
    ("values", "says"),
    [
        ({"watchNamespace": ["a"]}, "watchNamespace"),
        ({"watchNamespaces": [""]}, "/watchNamespaces/0"),
        ({"allowedEndpoints": ["https://obs.example.com"]}, "/allowedEndpoints/0"),
        ({"trustedCA": "/etc/ca.pem"}, "/trustedCA"),
        ({"jobs": {"maxParallelism": 0}}, "/jobs/maxParallelism"),
        ({"serviceAccount": {"create": False}}, "serviceAccount.name is needed"),
    ],
)
def test_bad_values_are_refused(cluster, values, says):
    result = template(cluster, **values)
    assert result.returncode
    assert says in result.stderr


def test_the_values_of_the_gitops_examples_are_valid(cluster):
    gitops = ROOT / "examples" / "gitops"
    _, flux = yaml.safe_load_all((gitops / "flux" / "operator.yaml").read_text())
    argo_cd = yaml.safe_load((gitops / "argocd" / "operator.yaml").read_text())
    for values in (flux["spec"]["values"], argo_cd["spec"]["source"]["helm"]["valuesObject"]):
        assert "registry.example.com/objmeta:" in str(rendered(cluster, **values)["Deployment"])


def test_the_manual_names_every_value():
    manual = (ROOT / "docs" / "install.md").read_text()
    values = yaml.safe_load((CHART / "values.yaml").read_text())
    assert [name for name in values if not re.search(rf"`{name}[`.]", manual)] == []


def test_every_option_reaches_a_restricted_pod(release, cluster):
    digest = "sha256:" + "0" * 64
    peer = {"namespaceSelector": {"matchLabels": {"name": "monitoring"}}}
    toleration = {"key": "dedicated", "operator": "Exists"}
    spread = {"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "ScheduleAnyway"}
    apart = {"requiredDuringSchedulingIgnoredDuringExecution": [{"topologyKey": "zone"}]}
    release.install(
        image={"repository": "registry.example.com/objmeta", "digest": digest},
        imagePullSecrets=[{"name": "pull"}],
        serviceAccount={"name": "custom", "annotations": {"a": "b"}},
        podLabels={"team": "web"},
        podAnnotations={"note": "yes"},
        tolerations=[toleration],
        affinity={"podAntiAffinity": apart},
        topologySpreadConstraints=[spread],
        port=9090,
        extraArgs=["--timeout=5"],
        extraEnv=[{"name": "TZ", "value": "UTC"}],
        networkPolicy={"enabled": True, "metricsFrom": [peer], "egress": [{"to": [peer]}]},
        podDisruptionBudget={"enabled": True},
    )

    (pod,) = eventually(lambda: release.waiting_pods(release.namespace))
    spec, labels = pod["spec"], pod["metadata"]["labels"]
    (container,) = spec["containers"]
    assert container["image"] == f"registry.example.com/objmeta@{digest}"
    assert container["args"][-1] == "--timeout=5"
    assert container["env"][-1] == {"name": "TZ", "value": "UTC"}
    assert (labels["team"], pod["metadata"]["annotations"]["note"]) == ("web", "yes")
    assert (spec["serviceAccountName"], spec["imagePullSecrets"]) == ("custom", [{"name": "pull"}])
    assert toleration in spec["tolerations"]
    assert spec["affinity"] == {"podAntiAffinity": apart}
    assert spec["topologySpreadConstraints"] == [spread]
    listed = cluster.get("service,networkpolicy,pdb", None, release.namespace)["items"]
    service, network, budget = (each["spec"] for each in listed)
    assert (network["ingress"][0]["from"], network["egress"]) == ([peer], [{"to": [peer]}])
    assert network["policyTypes"] == ["Ingress", "Egress"]
    for selector in (network["podSelector"], budget["selector"]):
        assert selector["matchLabels"] == service["selector"]
    assert service["selector"].items() <= labels.items()
    assert complaints(release.start_operator()) == []


def test_alerts_use_metrics_that_the_operator_serves(release, cluster, obs):
    release.install()
    operator = release.start_operator()
    release.apply_with_keys(obs.policy())
    release.await_ready()
    chart = rendered(cluster, **MONITORING)

    service, monitor = chart["Service"], chart["ServiceMonitor"]["spec"]
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert monitor["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]
    assert monitor["endpoints"][0]["honorLabels"]
    served = {each.name for each in samples(operator)}
    rules = chart["PrometheusRule"]["spec"]["groups"][0]["rules"]
    assert rules
    for rule in rules:
        name, job = re.search(r'(\w+)\{job="(.*?)"', rule["expr"]).groups()
        assert name in served
        assert job == service["metadata"]["name"]


@pytest.mark.parametrize("scope", ["cluster", "namespaces"])
def test_the_operator_has_these_rights_and_no_more(release, cluster, scope):
    watched = [] if scope == "cluster" else [release.tenant]
    account = f"system:serviceaccount:{release.namespace}:{release.name}"
    stranger = f"system:serviceaccount:{release.namespace}:default"

    def granted(namespace):
        return rights(cluster, account, namespace) - rights(cluster, stranger, namespace)

    work = {f"{verb} objectmetadatapolicies" for verb in ("get", "list", "watch")}
    work |= {"patch objectmetadatapolicies/status", "get secrets", "create events"}
    lease = {"create leases", f"get leases {release.name}", f"update leases {release.name}"}
    elsewhere = set() if watched else work
    release.install(watchNamespaces=watched)
    assert granted(release.tenant) == work
    assert granted(release.namespace) == lease | elsewhere
    assert granted("kube-system") == elsewhere

    release.install(watchNamespaces=watched, jobs={"enabled": True})
    jobs = {"create jobs", "get jobs", "deletecollection jobs", "list pods", "patch pods"}
    assert granted(release.tenant) == work | jobs


def test_the_built_in_roles_cover_policies(release, cluster):
    release.install()

    def may(role):
        everything = rights(cluster, role, release.tenant)
        return {right for right in everything if "objectmetadatapolicies" in right}

    for role in ("view", "edit", "admin"):
        release.kubectl("create", "rolebinding", role, f"--clusterrole={role}", f"--user={role}")
        eventually(lambda role=role: "list objectmetadatapolicies/status" in may(role))
    assert {right.split()[0] for right in may("view")} == {"get", "list", "watch"}
    for role in ("edit", "admin"):
        eventually(lambda role=role: "create objectmetadatapolicies" in may(role))
        assert "patch objectmetadatapolicies/status" not in may(role)


def test_upgrade_and_uninstall_keep_the_policies(release, cluster, obs, tmp_path):
    older = shutil.copytree(CHART, tmp_path / "objmeta")
    crd_file = older / "files" / "objectmetadatapolicies.yaml"
    crd_file.write_text(crd_file.read_text().replace("name: InSync", "name: Older"))
    obs.fill(2)
    release.install(older)
    old = release.start_operator()
    release.apply_with_keys(obs.policy(interval="2s"))
    uid = release.await_ready()["metadata"]["uid"]
    assert "OLDER" in release.kubectl("get", "omp").stdout

    release.install(maxRequests=100)
    eventually(lambda: "INSYNC" in release.kubectl("get", "omp").stdout)
    new = release.start_operator()
    obs.fill(1, "uploaded")
    assert old.stop() == 0
    lease = cluster.get("lease", release.name, release.namespace)
    assert old.name not in lease["spec"].get("holderIdentity", "")  # handed over, not left to end
    eventually(lambda: obs.cache_controls() == {"max-age=60"})
    assert complaints(old) == complaints(new) == []

    release.uninstall()
    assert cluster.get("deployments", None, release.namespace)["items"] == []
    assert "deletionTimestamp" not in cluster.get("crd", CRD)["metadata"]
    assert release.policy()["metadata"]["uid"] == uid
