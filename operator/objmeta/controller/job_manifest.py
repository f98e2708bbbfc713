"""Released names. The code is in `objmeta.controller.sharding.manifest`."""

from objmeta.controller.sharding.manifest import (
    FAILURES_ANNOTATION,
    OWNER_LABEL,
    RESUME_ANNOTATION,
    anonymous,
    job_manifest,
    job_name,
)

__all__ = [
    "FAILURES_ANNOTATION",
    "OWNER_LABEL",
    "RESUME_ANNOTATION",
    "anonymous",
    "job_manifest",
    "job_name",
]
