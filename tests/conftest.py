import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # test processes and workers already fill the cores

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402
from support import DATA, local_client  # noqa: E402

from dtl_dist.cli import main  # noqa: E402

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="module")
def client():
    with local_client() as started:
        yield started


@pytest.fixture
def data():
    if not DATA.exists():
        pytest.skip("the real data in ../shared/data is absent")
    return DATA


@pytest.fixture
def dtl_command(capsys):
    """Runs ``dtl`` in this process, requires the exit status, and returns what it printed."""

    def run(*arguments, status=0):
        capsys.readouterr()
        returned = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run
