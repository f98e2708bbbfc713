import pytest

from tests.cluster.release import Release
from tests.servers.cluster import existing_cluster, run_cluster


@pytest.fixture(scope="session")
def cluster(pytestconfig):
    kubeconfig = pytestconfig.getoption("--throwaway-kubeconfig")
    with existing_cluster(kubeconfig) if kubeconfig else run_cluster() as cluster:
        yield cluster


@pytest.fixture
def own_cluster(cluster):
    if not cluster.owned:
        pytest.skip("needs a control plane of its own")
    return cluster


@pytest.fixture
def release(cluster):
    with Release(cluster) as release:
        yield release
