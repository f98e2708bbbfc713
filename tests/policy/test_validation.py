import json

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from objmeta.policy import crd
from objmeta.policy.documents import MAX_FILE_BYTES
from objmeta.policy.manifests import InvalidManifestsError, load_manifests
from tests.support.cli import ROOT
from tests.support.manifests import policy
from tests.support.policy_table import BAD, GOOD, OBS

CLEAN = """\
apiVersion: objmeta.dev/v1alpha1
kind: ObjectMetadataPolicy
metadata:
  name: site
spec:
  bucket: {name: bucket, endpoint: obs.example.com, secretRef: {name: keys}}
  rules:
    - set:
        cacheControl: no-cache
        expires: 2030-01-31T00:00:00Z
        metadata:
          owner: café 😀
"""
OTHER_KIND = "apiVersion: v1\nkind: ConfigMap\ndata: {a: 1, a: !Ref 2}\n"


def load(content):
    return load_manifests([("p.yaml", content if isinstance(content, bytes) else content.encode())])


def refusal(content):
    with pytest.raises(InvalidManifestsError) as refused:
        load(content)
    return str(refused.value)


def as_document(spec):
    return json.dumps(policy(OBS) | {"spec": spec})


def as_data():
    return yaml.load(CLEAN, yaml.BaseLoader)


@pytest.mark.parametrize("name", GOOD)
def test_good_specs_are_accepted(name):
    assert len(load(as_document(GOOD[name])).policies) == 1


@pytest.mark.parametrize("name", BAD)
def test_bad_specs_are_refused_with_the_cause(name):
    assert BAD[name].says in refusal(as_document(BAD[name].spec))


SAVED_AS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without bom": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "several documents": f"---\n{OTHER_KIND}---\n\n---\n{CLEAN}...\n",
    "joined files with boms": f"\ufeff{OTHER_KIND}---\n\ufeff{CLEAN}",
    "given twice": f"{CLEAN}---\n{CLEAN}",
    "list": yaml.dump({"apiVersion": "v1", "kind": "List", "items": [as_data()]}),
    "json with tabs": json.dumps(as_data(), indent="\t"),
    "from kubectl get": CLEAN.replace(
        "  name: site", "  name: site\n  uid: x\n  creationTimestamp:"
    )
    + "status: {observedGeneration: 1}\n",
    "merge key": CLEAN.replace("cacheControl: no-cache", "<<: {cacheControl: no-cache}"),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_files_as_people_save_them_read_like_clean_ones(name):
    assert load(SAVED_AS[name]).policies == load(CLEAN).policies


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "cacheControl",
            "cachecontrol",
            "9: spec.rules[0].set.cachecontrol: unknown field; did you mean `cacheControl`?",
        ),
        (
            "cacheControl",
            "Cache-Control",
            "Cache-Control: unknown field; did you mean `cacheControl`?",
        ),
        ("cacheControl", "x-obs-storage-class", "did you mean `storageClass`?"),
        ("cacheControl", "x-obs-meta-team", "write `team` under `metadata`"),
        ("cacheControl", "prefix", "it belongs under spec.selector or spec.journal"),
        ("  rules:", "  rule:", "7: spec.rule: unknown field; did you mean `rules`?"),
        (
            "expires: 2030-01-31T00:00:00Z",
            "cacheControl: b",
            "10: spec.rules[0].set.cacheControl: repeats the key of line 9",
        ),
        ("café 😀", "1.10", "12: spec.rules[0].set.metadata.owner: YAML reads this as a number"),
        (
            "cacheControl: no-cache",
            "contentLanguage: no",
            "9: spec.rules[0].set.contentLanguage: YAML reads this as true or false",
        ),
        ("owner", "Content-Type", "12: spec.rules[0].set.metadata.Content-Type: a standard header"),
        (
            "no-cache",
            ">\n          no-cache",
            "9: spec.rules[0].set.cacheControl: must not hold a line break",
        ),
        ("  rules:", "  selector:\n  rules:", "7: spec.selector: has no value"),
        ("        cacheControl", "\tcacheControl", "indent with spaces"),
        ("kind: ", "kind:\xa0", "no-break spaces"),
        ("apiVersion", "```yaml\napiVersion", "Markdown fence"),
        ("  rules:", "  limits: {concurrency: 1, max-age=3}\n  rules:", "a comma needs quotes"),
        ("no-cache", "*.css", "9: "),
        ("no-cache", "a: b", "9: not valid YAML"),
        ("ObjectMetadataPolicy", "ObjectMetaPolicy", "2: kind: must be 'ObjectMetadataPolicy'"),
        ("v1alpha1", "v1", "1: apiVersion: must be 'objmeta.dev/v1alpha1'"),
    ],
)
def test_typing_mistakes_get_one_line_with_the_place_and_the_fix(old, new, message):
    (line,) = refusal(CLEAN.replace(old, new)).splitlines()
    assert line.startswith("p.yaml:")
    assert message in line


def test_a_legacy_code_page_is_refused_not_guessed():
    assert refusal(CLEAN.encode("cp1252", "replace")).startswith("p.yaml:12: the text is not UTF-8")


def test_two_different_policies_of_one_name_are_refused():
    assert "another policy has this name" in refusal(
        f"{CLEAN}---\n{CLEAN.replace('no-cache', 'x')}"
    )


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
DEEP_BY_ALIAS = "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(100))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param("#" * (MAX_FILE_BYTES + 1), "limit of 4 MiB", id="size"),
        pytest.param("[" * 1_000_000, "limit of 64 levels", id="nesting"),
        pytest.param(DEEP_BY_ALIAS, "limit of 64 levels", id="nesting by alias"),
        pytest.param(BOMB, "limit of 250,000 values", id="aliases"),
        pytest.param(CLEAN.replace("no-cache", "x" * 2**18), "limit of 256 KiB", id="spec"),
        pytest.param("&a [*a]", "needs quotes", id="cycle"),
    ],
)
def test_files_past_a_limit_are_refused(content, message):
    assert message in refusal(content)


@pytest.mark.parametrize(
    "line", ["data: {K: hunter2!}", "stringData: {K: [hunter2]}", "K: *hunter2", "K: 'hunter2"]
)
def test_a_broken_secret_is_reported_without_its_value(line):
    assert "hunter2" not in refusal(f"kind: Secret\nmetadata: {{name: keys}}\n{line}\n")


def test_a_policy_finds_the_secret_of_its_own_namespace_only():
    secrets = [
        f"kind: Secret\nmetadata: {{name: keys, namespace: {n}}}\nstringData: {{K: {n}}}\n"
        for n in "ab"
    ]
    policies = [CLEAN.replace("name: site", f"name: site\n  namespace: {n}") for n in "bc"]
    manifests = load("---\n".join(secrets + policies))
    assert [manifests.secret_for(each) for each in manifests.policies] == [{"K": "b"}, None]


@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 8),
    st.text("{}[]:,-*&!|>'\"#\\\n \t0é\x00", max_size=4),
)
def test_no_typo_ends_in_a_crash(position, deleted, inserted):
    try:
        load(CLEAN[:position] + inserted + CLEAN[position + deleted :])
    except InvalidManifestsError as error:
        messages = error.messages
    else:
        messages = []
    assert all(message.startswith("p.yaml:") for message in messages)


@pytest.mark.parametrize("folder", ["crds", "charts/objmeta/files"])
def test_the_crd_is_not_stale(folder):
    assert (ROOT / folder / "objectmetadatapolicies.yaml").read_text() == crd.render(), (
        "run make generate"
    )


def test_kubectl_explain_has_words_for_every_field():
    def undescribed(schema):
        for name, child in schema.get("items", schema).get("properties", {}).items():
            yield from [] if "description" in child else [name]
            yield from undescribed(child)

    assert list(undescribed(crd.policy_schema())) == ["apiVersion", "kind", "metadata"]
