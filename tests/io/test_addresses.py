"""Signed addresses: their secrets reach the server, and nothing that we write."""

import subprocess
import sys

import pytest

import fbmreg
from fbmreg.redaction import redacted
from tests.support.pairs import refusal, run

SECRET = "made-up/tok%2Ben"
# In a process of its own, as GDAL holds Python's lock while it fetches.
SERVER = """
import http.server, pathlib, sys
class Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_): ...
    def do_GET(self):
        name, _, query = self.path[1:].partition("?")
        if "sig=made-up" not in query or name not in ("reference.tif", "moving.tif"):
            return self.send_error(403)
        data = pathlib.Path(sys.argv[1], name).read_bytes()
        first, last = self.headers.get("Range", "bytes=0-")[6:].split("-")
        part = data[int(first) : int(last or len(data)) + 1]
        self.send_response(206 if "Range" in self.headers else 200)
        self.send_header("Content-Range", f"bytes {first}-{int(first) + len(part) - 1}/{len(data)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        self.wfile.write(part * (self.command == "GET"))
    do_HEAD = do_GET
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
print(server.server_port, flush=True)
server.serve_forever()
"""


@pytest.fixture(scope="module")
def site(pair):
    with subprocess.Popen([sys.executable, "-c", SERVER, pair.reference.parent], stdout=subprocess.PIPE) as server:
        yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        server.kill()


def leaks(folder, *outcomes):
    written = [path.read_bytes() + str(path).encode() for path in folder.rglob("*.*") if path.is_file()]
    return any(b"made-up" in each for each in [*written, *(each.output.encode() for each in outcomes)])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("https://h/a.tif?sv=2020-08-04&sig=a/b%3D: gone", "https://h/a.tif?sv=REDACTED&sig=REDACTED: gone"),
        ("https://me:p@ss@h/a.tif?id=3&key=12&YWJj==", "https://REDACTED@h/a.tif?id=3&key=REDACTED&REDACTED"),
        ("/vsizip/{/vsicurl/http://h/a.zip?t=abc}/b.tif", "/vsizip/{/vsicurl/http://h/a.zip?t=REDACTED}/b.tif"),
        ("http://h/a.tif?t=abc (a.tif?t=abc, band 1)", "http://h/a.tif?t=REDACTED (a.tif?t=REDACTED, band 1)"),
        ("PG:dbname=a password='b c' table=d", "PG:dbname=a password=REDACTED table=d"),
        ("/data/a.tif?sig=kept", "/data/a.tif?sig=kept"),
    ],
)
def test_what_is_redacted(text, expected):
    assert redacted(text) == redacted(expected) == expected


@pytest.mark.parametrize(
    "name",
    [
        "/vsicurl?cookie=a=1; b=made-up&url=http://h/a.tif",
        "/vsicurl?url=http://h/a.tif&header.Authorization=Bearer made-up",
        "/vsicurl/cookie=made-up&url=http://h/a.tif",
        "/vsicurl?cookie:made-up=1&url=http://h/a.tif",
        "/vsicurl?cookie%3Dmade-up&url=http://h/a.tif",
        '/vsicurl?cookie="a: made-up"&url=http://h/a.tif',
        "/vsicached?file=%2Fvsicurl%2Fhttp%3A%2F%2Fh%2Fa.tif%3Fsig%3Dmade-up",
        'http://h/a.tif?sig="made-up"',
        "http://h/a.tif?sig='a made-up'&b=1",
        "http://h/a.tif;jsessionid=made-up",
        'NETCDF:"/vsicurl/http://h/a.nc?sig=made-up==":b',
        'PG:dbname=a password = "b made-up" table=d',
        r"PG:dbname=a password='b\' made-up' table=d",
        "postgresql://me:made-up@h/a",
        "PLMosaic:api_key=made-up,mosaic=a",
        "<GDAL_WMS><ServerUrl>http://h/</ServerUrl><UserPwd>me:made-up</UserPwd></GDAL_WMS>",
    ],
)
def test_every_spelling_of_a_secret_goes_and_the_message_stays(name):
    stored, message = redacted(name), redacted(f"{name}: cannot be fetched; check the address")
    assert "made-up" not in stored + message and redacted(stored) == stored
    assert message.endswith("cannot be fetched; check the address")


def test_no_stage_writes_the_secret_and_each_takes_the_address_again(pair, site, tmp_path, caplog):
    moving, solution = f"{site}/moving.tif?sig={SECRET}", tmp_path / "solution.json"
    found = run("coarse", pair.reference, moving, "-o", tmp_path / "coarse.json", "-v", "--json", "--preset", "fast")
    assert "give it again with --address" in refusal("fine", tmp_path / "coarse.json", "-o", solution)
    again = "--address", f"{site}/moving.tif?sig=made-up-anew"
    later = [
        run("fine", tmp_path / "coarse.json", "-o", solution, "-v", *again),
        run("report", solution, "-o", tmp_path / "report.html", *again),
        run("export", solution, "-f", "gcps", "-o", tmp_path / "gcps.tif", *again),
    ]
    assert [each.exit_code for each in (found, *later)] == [0] * 4
    assert "write a .tif" in refusal("export", solution, "-f", "gcps", "-o", tmp_path / "gcps.vrt", *again)
    assert "none of the inputs" in refusal("report", solution, "-o", tmp_path / "b.html", "--address", f"{site}/b.tif")
    assert pair.error(fbmreg.read_solution(solution)) < 0.05 and not leaks(tmp_path, found, *later)
    assert "made-up" not in caplog.text


def test_a_batch_writes_no_secret_and_knows_a_scene_that_is_signed_anew(site, tmp_path):
    def batch(secret):
        names = [f"{site}/{name}.tif?sig={secret}" for name in ("reference", "moving", "gone")]
        return run("batch", *names, "-o", tmp_path, "-v", "--jobs", 1, "--preset", "fast")

    first, second = batch(SECRET), batch("made-up-anew")
    assert "Registered 1 of 2" in first.stdout and "skipped       1" in second.stdout
    assert "check the address" in first.stderr and not leaks(tmp_path, first, second)
