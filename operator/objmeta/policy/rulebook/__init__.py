"""Compiles a policy's rules, to tell which keys they select and what they want of each object."""

from objmeta.policy.rulebook.book import JOURNAL_SUFFIX, Rulebook

__all__ = ["JOURNAL_SUFFIX", "Rulebook"]
