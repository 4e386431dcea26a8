import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
import zarr
from support import read_rows, uniform

TABLE = uniform(40, 3)


class NoListings(SimpleHTTPRequestHandler):
    def list_directory(self, _path):
        self.send_error(404)


@pytest.fixture(params=[SimpleHTTPRequestHandler, NoListings])
def url(request, tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(request.param, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr(version, url, tmp_path):
    zarr.create_array(tmp_path / "array", data=TABLE, chunks=(7, 3), zarr_format=version)
    assert np.array_equal(read_rows(f"{url}/array", "0 1 2")[0], TABLE)
    dataset = pd.DataFrame(TABLE, columns=list("xyz")).to_xarray()
    dataset.to_zarr(tmp_path / "group.zarr", zarr_format=version, consolidated=True)
    assert np.array_equal(read_rows(f"{url}/group.zarr")[0], TABLE)
