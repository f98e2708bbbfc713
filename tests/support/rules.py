"""Rules, tried on fields with no store."""

from objmeta.policy.advice import advice_on
from objmeta.policy.fields import with_changes
from objmeta.policy.models import Spec
from objmeta.policy.rulebook import Rulebook
from tests.support.policy_table import spec

NOW = 1_800_000_000  # 2027-01-15T08:00:00Z


def rulebook(*rules, **more):
    return Rulebook(Spec.model_validate(spec(*rules, **more)))


def outcome(book, fields=None, key="dir/file.txt", size=1):
    fields, intent = fields or {}, book.intent(key, size)
    return with_changes(fields, intent.drift(fields, NOW) if intent else ())


def warnings(*rules, **more):
    return list(advice_on(Spec.model_validate(spec(*rules, **more))))
