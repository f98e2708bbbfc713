import gc
import os
import pkgutil
import signal
from importlib import import_module

import pytest
from hypothesis import HealthCheck, settings

import objmeta
from objmeta.sandbox.obs import ObsEmulator
from tests.servers.ceph import run_ceph
from tests.servers.garage import run_garage
from tests.servers.minio import run_minio
from tests.servers.moto import run_moto
from tests.servers.rclone import run_rclone
from tests.servers.seaweedfs import run_seaweedfs
from tests.servers.swift import run_swift
from tests.servers.versitygw import run_versitygw
from tests.support.obs import Obs

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# A shell ignores it for a background job, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

AMBIENT = (
    *("OBS_", "OS_", "ST_", "AWS_", "HW_", "HUAWEICLOUD_", "XDG_CONFIG_HOME"),
    *("OBJMETA_", "KUBECONFIG", "KUBERNETES_", "NO_COLOR"),
)


def pytest_addoption(parser):
    parser.addoption(
        "--throwaway-kubeconfig",
        metavar="FILE",
        help="Run the cluster tests on this cluster, such as kind. They install and delete freely.",
    )


@pytest.hookimpl(tryfirst=True)  # before -m is applied
def pytest_collection_modifyitems(items):
    for item in items:
        if {"swift", "moto"} & set(item.fixturenames):
            item.add_marker(pytest.mark.real_stores)


def pytest_collection_finish():
    # Hypothesis draws on the constants of the modules that are loaded. Without this, its examples
    # would depend on the tests that a worker happened to run before.
    for module in pkgutil.walk_packages(objmeta.__path__, "objmeta."):
        if module.name != "objmeta.__main__":
            import_module(module.name)
    gc.freeze()  # Or the collector takes a twentieth of the time.
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def _no_ambient_access(tmp_path_factory):
    """No test can find a cluster, a cloud account or a proxy that it did not set up."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(AMBIENT) or name.lower().endswith("_proxy"):
                patch.delenv(name)
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        yield


@pytest.fixture
def obs():
    emulator = ObsEmulator()
    with emulator.serve() as endpoint:
        yield Obs(emulator, emulator.create_bucket("bucket"), endpoint)


@pytest.fixture
def cdn(obs):
    from tests.support.cdns import run_cdn  # The vendors' SDKs are slow to import.

    with run_cdn(obs.bucket) as standing_in:
        yield standing_in


@pytest.fixture(scope="session")
def swift():
    with run_swift() as server:
        yield server


@pytest.fixture(scope="session")
def moto():
    with run_moto() as server:
        yield server


@pytest.fixture(scope="session")
def ceph():
    with run_ceph() as server:
        yield server


@pytest.fixture(scope="session")
def minio():
    with run_minio() as server:
        yield server


@pytest.fixture(scope="session")
def old_minio():
    with run_minio(old=True) as server:
        yield server


@pytest.fixture(scope="session")
def seaweedfs():
    with run_seaweedfs() as server:
        yield server


@pytest.fixture(scope="session")
def garage():
    with run_garage() as server:
        yield server


@pytest.fixture(scope="session")
def rclone():
    with run_rclone() as server:
        yield server


@pytest.fixture(scope="session")
def versitygw():
    with run_versitygw() as server:
        yield server
