"""Lists the things in a valid policy that its author most likely did not mean."""

from collections.abc import Iterator

from objmeta.policy.lint.warnings import Warnings
from objmeta.policy.models import Spec
from objmeta.policy.rulebook import Rulebook


def advice_on(spec: Spec) -> Iterator[str]:
    yield from Warnings(Rulebook(spec)).of_spec
