"""Released names. The code is in `objmeta.controller.sharding.client`."""

from objmeta.controller.sharding.client import JobResult, Jobs, JobSettings, log

__all__ = ["JobResult", "JobSettings", "Jobs", "log"]
