"""Names the reasons for which a decision withholds a field. They appear in statuses and JSON."""

CONFLICT = "Conflict"
INVALID_VALUE = "InvalidValue"
UNSTABLE = "Unstable"
WOULD_LOSE_VALUE = "WouldLoseValue"
