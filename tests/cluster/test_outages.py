"""Two replicas, while the API server goes away and the leader dies."""

import os
from contextlib import suppress
from itertools import groupby
from pathlib import Path

import pytest

from tests.cluster.release import metric, probe, samples
from tests.support.manifests import counts
from tests.support.waiting import eventually

TAKE_OVER = 30
OBJECTS = 1500


class Writers:
    """Which replica sent each write, by the owner of the connection's other end."""

    def __init__(self, emulator, replicas):
        self.log = []
        self._replicas = replicas
        self._owners = {}
        emulator.intercept = self._record

    def turns(self):
        return [replica for replica, _ in groupby(self.log)]

    async def _record(self, request, proceed):
        if request.method == "PUT" and (connection := request.transport):
            if connection not in self._owners:
                self._owners[connection] = self._owner(connection.get_extra_info("peername")[1])
            if owner := self._owners[connection]:  # A killed replica owns nothing any more.
                self.log.append(owner)
        return await proceed()

    def _owner(self, port):
        rows = map(str.split, Path("/proc/net/tcp").read_text().splitlines())
        sockets = {f"socket:[{row[9]}]" for row in rows if row[1].endswith(f":{port:04X}")}
        for replica in self._replicas:
            with suppress(OSError):
                for descriptor in Path(f"/proc/{replica.process.pid}/fd").iterdir():
                    with suppress(OSError):
                        if os.readlink(descriptor) in sockets:
                            return replica
        return None


@pytest.fixture
def replicas(release, obs):
    """The leader, in the midst of a slow pass, and the standby. `doomed` is a second policy."""
    release.install(replicaCount=2)
    leader = release.start_operator()
    eventually(lambda: metric(leader, "objmeta_leader"))
    standby = release.start_operator()
    obs.fill(OBJECTS)
    obs.emulator.create_bucket("doomed")
    release.apply_with_keys(obs.policy(name="doomed", bucket={"name": "doomed"}, interval="1s"))
    release.await_ready("doomed")
    return leader, standby


def start_slow_pass(release, obs, replicas):
    writers = Writers(obs.emulator, replicas)
    release.apply(obs.policy(limits={"requestsPerSecond": 300, "concurrency": 4}))
    eventually(lambda: release.policy()["status"].get("progress", {}).get("checkpoint"))
    return writers


def serves(replica, policy):
    return any(each.labels.get("policy") == policy for each in samples(replica))


def requests_to(obs, bucket):
    return sum(seen.bucket == bucket for seen in obs.emulator.requests.copy())


def test_the_standby_takes_over_from_a_killed_leader(release, obs, replicas):
    leader, standby = replicas
    writers = start_slow_pass(release, obs, replicas)

    leader.kill()
    release.kubectl("delete", "omp/doomed")
    before = requests_to(obs, "doomed")
    eventually(lambda: standby in writers.log, TAKE_OVER)

    objects = release.await_ready()["status"]["objects"]
    assert objects == counts(corrected=objects["corrected"], inSync=OBJECTS - objects["corrected"])
    assert obs.cache_controls() == {"max-age=60"}
    assert writers.turns() == [leader, standby]
    assert sum(seen.key == "k000000" for seen in obs.sent("HEAD")) == 2  # resumed, not begun anew
    assert requests_to(obs, "doomed") == before


def test_work_goes_on_after_a_long_outage_of_the_api_server(release, own_cluster, obs, replicas):
    leader, _ = replicas
    obs.fill(OBJECTS, "more")
    writers = start_slow_pass(release, obs, replicas)

    own_cluster.stop_api_server()
    try:
        eventually(lambda: "standing by" in leader.log(), TAKE_OVER)
        assert all(probe(replica, "/healthz").is_success for replica in replicas)
        assert not any(serves(replica, "test") for replica in replicas)
        assert writers.turns() == [leader]
        writers.log.clear()
    finally:
        own_cluster.start_api_server()
    release.kubectl("delete", "omp/doomed")
    eventually(lambda: writers.log, TAKE_OVER)

    release.apply(obs.policy())  # at full speed, and a test of the watch
    assert release.await_ready()["status"]["objects"]["selected"] == 2 * OBJECTS
    assert obs.cache_controls() == {"max-age=60"}
    (successor,) = writers.turns()
    eventually(lambda: not serves(successor, "doomed"), TAKE_OVER)
    eventually(lambda: all(probe(replica, "/readyz").is_success for replica in replicas))


def test_a_restart_of_the_api_server_does_not_deafen_the_watch(release, own_cluster, obs):
    release.install(extraArgs=["--resync-interval=3600"])  # The watch alone has to tell.
    operator = release.start_operator()
    obs.fill(2)
    release.apply_with_keys(obs.policy(name="doomed", mode="Audit"))
    release.await_ready("doomed")

    own_cluster.stop_api_server()
    own_cluster.start_api_server()
    release.apply(obs.policy())

    eventually(lambda: obs.cache_controls() == {"max-age=60"}, TAKE_OVER)
    release.kubectl("delete", "omp/doomed")
    eventually(lambda: not serves(operator, "doomed"), TAKE_OVER)
