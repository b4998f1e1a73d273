import gc
import os
from pathlib import Path

import pytest
import rioxarray  # noqa: F401  (adds the .rio accessor)
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from stormgrid.engine import forkserver
from tests import servers, synthetic

# Tests stay on this machine: no cloud credential look-ups, no grid downloads, no package index.
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_NO_SIGN_REQUEST="YES",
    CPL_AWS_AUTODETECT_EC2="NO",
    CPL_GCE_SKIP="YES",
    NO_GCE_CHECK="true",
    PROJ_NETWORK="OFF",
    PIP_NO_INDEX="1",
    STORMGRID_OUTAGE_SECONDS="3",  # a test of a longer outage sets its own
    NO_PROXY="127.0.0.1",
    no_proxy="127.0.0.1",
)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    threadpool_limits(1)  # a plugin loads NumPy before `tests` sets the environment
    gc.freeze()  # what has been imported stays, so no collection need look through it again


def pytest_runtest_setup():
    # Workers are forked only while the environment is as the fork server found it. pytest changes
    # this variable for each test, so every command would start fresh interpreters instead.
    forkserver._started_with.pop("PYTEST_CURRENT_TEST", None)


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the real data in ../shared is absent")
    return folder


@pytest.fixture
def town(tmp_path):
    return synthetic.Town(tmp_path)


@pytest.fixture
def site(tmp_path):
    with servers.Site(tmp_path) as serving:
        yield serving


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected
