"""Things in a valid policy that its author most likely did not mean."""

import json
import re
from collections.abc import Iterator

from objmeta.policy.models import Spec, globs_in
from objmeta.policy.rulebook import Rulebook


def advice_on(spec: Spec) -> Iterator[str]:
    written = spec.as_json()
    if variable := re.search(r"\$\{(key|basename|ext)\}", json.dumps(written["rules"])):
        yield f"{variable[0]} is plain text; for the variable, write $({variable[1]})"
    for glob in globs_in(written):
        if re.search(r"\{[^{}]*, ", glob):
            yield f"in {glob}, the space after the comma is part of the name; take it out"
    if "*" in spec.prefix:
        yield "selector.prefix is plain text, not a glob; put patterns in selector.include"
    if any(text.startswith("/") for text in (spec.prefix, *globs_in(written))):
        yield "a prefix or glob starts with /, which few keys do"
    if not Rulebook(spec).prefixes():
        yield "nothing can be selected: a glob matches the whole key, selector.prefix included"
