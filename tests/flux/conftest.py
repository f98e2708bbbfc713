from contextlib import contextmanager

import pytest

from tests.cluster.release import Release
from tests.flux.flux import Flux, install_crds
from tests.servers.cluster import run_cluster
from tests.support.manifests import secret


class Operator:
    def __init__(self, release):
        self._release = release
        self.pod = release.start_operator()

    @contextmanager
    def away(self):
        """Meanwhile an edited policy keeps the status of its last generation."""
        assert self.pod.stop() == 0
        try:
            yield
        finally:
            self.pod = self._release.restart(self.pod)


@pytest.fixture(scope="session")
def release():
    """The chart, serving the namespace that the example names. The control plane is our own."""
    with run_cluster() as cluster, Release(cluster) as release:
        install_crds(cluster)
        release.tenant = "web"
        cluster.kubectl("create", "namespace", release.tenant)
        release.install(jobs={"enabled": True})
        yield release


@pytest.fixture(scope="session")
def operator(release):
    return Operator(release)


@pytest.fixture
def flux(release, operator, obs):
    """Not yet started. The bucket's Secret is there."""
    release.apply(secret(obs.env))
    with Flux(release.cluster) as flux:
        yield flux
    release.kubectl("delete", "omp,secret", "--all")
    print(f"--- {operator.pod.name}\n{operator.pod.log()[-8000:]}")
