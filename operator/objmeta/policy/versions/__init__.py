"""Compares the fields of releases, to keep a rollback from dropping one that is in use."""

from objmeta.policy.versions.schemas import Schema, fields_in_use, fields_of, outermost

__all__ = ["Schema", "fields_in_use", "fields_of", "outermost"]
