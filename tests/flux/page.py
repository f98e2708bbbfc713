"""The commands of docs/gitops.md, so that the tests run what the reader does."""

import shlex

from tests.support.cli import ROOT


def run_documented(release, words):
    """Runs the page's one kubectl command that holds `words`, and returns what it printed."""
    lines = (ROOT / "docs" / "gitops.md").read_text().splitlines()
    (line,) = (line for line in lines if line.startswith("kubectl ") and words in line)
    return release.cluster.kubectl(*shlex.split(line)[1:]).stdout
