"""Decides what one policy writes to one object, beside the policies that outrank it. Pure.

docs/architecture.md states the laws that every decision keeps.
"""

from objmeta.policy.decision.deciding import (
    Question,
    changes_to_take_back,
    decide,
    needs_content,
    needs_tags,
)
from objmeta.policy.decision.overlap import related_policies
from objmeta.policy.decision.results import EditDecision, Objection

__all__ = [
    "EditDecision",
    "Objection",
    "Question",
    "changes_to_take_back",
    "decide",
    "needs_content",
    "needs_tags",
    "related_policies",
]
