"""Released names. The code is in `objmeta.controller.sharding.order`."""

from objmeta.controller.sharding.order import (
    FAILURES_VARIABLE,
    MAX_REPORT_BYTES,
    ORDER_VARIABLE,
    REPORT_VARIABLE,
    RESUME_FILE,
    RESUME_VARIABLE,
    SECRET_VARIABLE,
    STALLED_EXIT,
    TOKEN_FILE,
    TOKEN_VARIABLE,
    Order,
    ShardReport,
)

__all__ = [
    "FAILURES_VARIABLE",
    "MAX_REPORT_BYTES",
    "ORDER_VARIABLE",
    "REPORT_VARIABLE",
    "RESUME_FILE",
    "RESUME_VARIABLE",
    "SECRET_VARIABLE",
    "STALLED_EXIT",
    "TOKEN_FILE",
    "TOKEN_VARIABLE",
    "Order",
    "ShardReport",
]
