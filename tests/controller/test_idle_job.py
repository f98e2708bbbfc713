import pytest

from objmeta.controller.resource import Resource
from objmeta.controller.sharding import client as jobs
from objmeta.stores.errors import BucketError


class ApiWithAPendingJob:
    deleted = False

    async def find(self, path):
        return {"spec": {"completions": 2}, "status": {"active": 2, "ready": 0}}

    async def get(self, path, **query):
        return {"items": []}

    async def delete(self, path, **query):
        self.deleted = True


async def test_a_job_whose_pods_never_start_is_given_up(monkeypatch):
    monkeypatch.setattr(jobs, "_LONGEST_IDLE", 0.05)
    monkeypatch.setattr(jobs, "_POLL", 0.01)
    metadata = {"namespace": "n", "name": "p", "uid": "u", "generation": 1, "creationTimestamp": ""}
    api = ApiWithAPendingJob()
    own = jobs.Jobs(api, jobs.JobSettings({}, 2), Resource.of({"metadata": metadata}))

    async def ignore(_):
        pass

    with pytest.raises(BucketError, match="no pod of the Job"):
        await own.follow("job", ignore)
    assert api.deleted
