"""Defines the lines of the doctor's report."""

from enum import StrEnum
from typing import NamedTuple

from objmeta.stores.errors import StoreError


class Grade(StrEnum):
    """How much a finding matters to the policy."""

    OK = "ok"
    NOTE = "note"  # The finding is worth knowing, but does not limit this policy.
    LIMIT = "limit"
    FAIL = "fail"


class DoctorCheck(NamedTuple):
    """One line of the report: what was checked, and what was found."""

    name: str
    grade: Grade
    message: str  # It never holds an object's key, because the report is meant to be shared.


def of_error(name: str, grade: Grade, error: StoreError) -> DoctorCheck:
    return DoctorCheck(name, grade, error.in_full)
