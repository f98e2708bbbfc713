"""One line of the doctor's report."""

from enum import StrEnum
from typing import NamedTuple

from objmeta.stores.errors import StoreError


class Grade(StrEnum):
    OK = "ok"
    NOTE = "note"  # worth knowing, and no limit to this policy
    LIMIT = "limit"
    FAIL = "fail"


class DoctorCheck(NamedTuple):
    name: str
    grade: Grade
    message: str  # never with an object's key


def of_error(name: str, grade: Grade, error: StoreError) -> DoctorCheck:
    return DoctorCheck(name, grade, error.in_full)
