"""Parses and formats durations, sizes and instants, as policies write them."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from email.utils import format_datetime, parsedate_to_datetime

DURATION = r"^([0-9]{1,4}d)?([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,9}s)?$"
SIZE = r"^[0-9]{1,15}(\.[0-9]{1,3})?([kMGT]|[KMGT]i)?$"
RFC_3339 = r"[12]\d{3}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)"
HTTP_DATE = r"[A-Za-z]{3}, \d\d? [A-Za-z]{3} [12]\d{3} \d\d:\d\d:\d\d GMT"

_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_BYTES = {"": 1, "k": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}
_BYTES |= {"Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}


def seconds(duration: str) -> int:
    return sum(int(count) * _SECONDS[unit] for count, unit in re.findall(r"(\d+)(\w)", duration))


def byte_count(size: int | str) -> int:
    number = str(size).rstrip("kKMGTi")
    return int(Decimal(number) * _BYTES[str(size)[len(number) :]])


def instant(text: str) -> datetime | None:
    """An HTTP date or RFC 3339 time, to the second; None for any other text."""
    try:
        is_iso = re.fullmatch(RFC_3339, text)
        moment = datetime.fromisoformat(text) if is_iso else parsedate_to_datetime(text)
        return moment.replace(microsecond=0, tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        return None


def http_date(moment: datetime) -> str:
    return format_datetime(moment, usegmt=True)


def rfc_3339(epoch: float) -> str:
    """Formats a time in UTC with one spelling for each second, so that times compare as text."""
    return datetime.fromtimestamp(epoch, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
