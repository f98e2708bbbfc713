"""The docs' links, policies and lists hold for the code as it is."""

import re

import pytest
import yaml

from objmeta.policy.manifests import load_manifests
from tests.support.cli import ROOT
from tests.support.rules import warnings

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
RAISED = re.compile(r'(?:Error|withhold|_refusal)\(\s*(?:[^",()]+, )?"([A-Z][A-Za-z]+)",')


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_a_heading_or_a_test(page):
    for text, path, anchor in re.findall(
        r"\[([^]]+)\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
        if text.startswith("`test_"):
            assert f"def {text.strip('`')}(" in target.read_text()


@pytest.mark.parametrize("name", ["README.md", "docs/policy.md"])
def test_the_pages_policy_is_valid(name):
    block = re.search(r"```yaml\n(apiVersion.*?)```", (ROOT / name).read_text(), re.DOTALL)
    assert len(load_manifests([(name, block[1].encode())]).policies) == 1


def test_every_reason_that_the_code_gives_is_explained():
    sources = (file for file in ROOT.glob("operator/**/*.py") if "sandbox" not in file.parts)
    reasons = {reason for file in sources for reason in RAISED.findall(file.read_text())}
    explained = "".join(
        (ROOT / "docs" / name).read_text()
        for name in ("troubleshooting.md", "journal.md", "cli.md")
    )
    assert len(reasons) > 25
    assert {reason for reason in reasons if f"`{reason}`" not in explained} == set()


def test_the_rules_that_the_docs_show_are_valid_and_sound():
    blocks = [
        b for page in PAGES for b in re.findall(r"```yaml\n(rules:.*?)```", page.read_text(), re.S)
    ]
    assert len(blocks) >= 3
    assert [warnings(*yaml.safe_load(block)["rules"]) for block in blocks] == [[]] * len(blocks)
