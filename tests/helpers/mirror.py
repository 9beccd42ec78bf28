"""A server on loopback, which holds the recordings under their public addresses."""

import csv
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

DYNAMOMETER = "PaulT95/Tecchio_et_al_2023/1f2279ee50f2f8d9a03249ebacb1abe1ade2a639/Raw_Data"


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@contextmanager
def serving(folder):
    with (
        ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=folder)) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def link_the_recordings(data, folder):
    rows = csv.DictReader((data / "sources.csv").read_text().splitlines())
    places = {data / row["file"]: f"{row['repository']}/{row['commit']}/{row['path']}" for row in rows}
    places |= {path: f"{DYNAMOMETER}/{path.name}" for path in data.glob("ta-dynamometer/*.mat")}
    for path, place in places.items():
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        (folder / place).symlink_to(path)
