"""Signed addresses: their secrets reach the server, and nothing that we write."""

import pytest

import fbmreg
from fbmreg.io.products.sources import Source
from fbmreg.io.raster.datasets import open_raster
from fbmreg.redaction import redacted
from tests.support.pairs import BOX, read, refusal, run
from tests.support.server import serving

SECRET = "made-up/tok%2Ben"


@pytest.fixture(scope="module")
def site(pair):
    with serving(pair.reference.parent) as server:
        yield server.address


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


@pytest.mark.trial
def test_a_batch_writes_no_secret_and_knows_a_scene_that_is_signed_anew(site, tmp_path):
    def batch(secret):
        names = [f"{site}/{name}.tif?sig={secret}" for name in ("reference", "moving", "gone")]
        return run("batch", *names, "-o", tmp_path, "-v", "--jobs", 1, "--preset", "fast")

    first, second = batch(SECRET), batch("made-up-anew")
    assert "Registered 1 of 2" in first.stdout and "skipped       1" in second.stdout
    assert "check the address" in first.stderr and not leaks(tmp_path, first, second)


@pytest.mark.parametrize("manner", [{"busy": 2}, {"ranges": False}])
def test_a_busy_server_is_asked_again_and_one_without_ranges_is_read_whole(pair, manner):
    name = f"moving.tif?sig={SECRET}"
    with serving(pair.reference.parent, **manner) as server, open_raster(f"{server.address}/{name}") as raster:
        assert (raster.read([1], BOX)[0][0] == read(pair.moving)).all()


def test_retries_have_a_limit(pair, monkeypatch):
    monkeypatch.setenv("GDAL_HTTP_RETRY_DELAY", "0.001")
    pauses = []
    monkeypatch.setattr("time.sleep", pauses.append)
    with serving(pair.reference.parent, busy=999) as server:
        for name in ("moving.tif", "item.json"):
            with pytest.raises(fbmreg.InputError, match="the server is busy"):
                Source.of(f"{server.address}/{name}?sig={SECRET}")
    assert [each for each in pauses if each >= 0.5] == [1, 2, 4, 8] * 2
