import json
import os
import shlex
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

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


def pytest_itemcollected(item):
    """Each dimension compiles its own kernels, so those beyond 3-D count as slow. So do clusters and real data."""
    is_deep = hasattr(item, "callspec") and item.callspec.params.get("p", 0) > 3
    if is_deep or {"client", "data"} & set(item.fixturenames):
        item.add_marker(pytest.mark.slow)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Where the real data should be, a test that skips for want of it fails."""
    report = yield
    if report.skipped and os.environ.get("DTL_TESTS_NEED_SHARED") and "../shared" in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"skipped, although ../shared exists: {report.longrepr}"
    return report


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


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table.dat").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table.dat"

    return save


@pytest.fixture
def fitted(tmp_path, dtl_command):
    """Interpolates a file into ``tmp_path / "model"``. Returns the facts of ``dtl info``, with what was warned."""

    def fit(path, flags="--features x,y --target z"):
        arguments = ["fit", path, tmp_path / "model", "--lam", 0, "--quiet", "--overwrite", *shlex.split(flags)]
        warned = dtl_command(*arguments).err
        return json.loads(dtl_command("info", tmp_path / "model", "--json").out) | {"warned": warned}

    return fit


class NoListings(SimpleHTTPRequestHandler):
    def list_directory(self, _path):
        self.send_error(404)


@pytest.fixture(params=[SimpleHTTPRequestHandler, NoListings])
def url(request, tmp_path):
    """That of a plain web server of ``tmp_path``, which lists its folders or does not."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(request.param, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
