"""Our parsers, fed damaged input, give a result or our own error. Control points are in test_control_points.py."""

import hashlib
import json
from contextlib import suppress
from functools import reduce
from operator import getitem

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fbmreg
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.image import ArrayImage
from fbmreg.io import digests
from fbmreg.io.configs import resolve_settings
from fbmreg.io.products.recognise import find_product
from fbmreg.io.raster.masks import Masked, open_mask
from fbmreg.io.stage_files import read_stage
from fbmreg.records.settings import Settings
from fbmreg.results.solution import Solution
from tests.support.pairs import BOX, CRS, GRID
from tests.support.strips import write_mtl

many = settings(max_examples=300)

CONFIG = b"bidx = 4\nmodel = 'shift'\nnoise = [8.3, 0.27]\ndem = ['a.tif', 'b']\nmask = 'm.tif'\nsearch_px = 1e2\n"
RING = [[13.73, 45.14], [13.78, 45.14], [13.78, 45.1], [13.73, 45.14]]
POLYGONS = {
    "type": "FeatureCollection",
    "crs": {"type": "name", "properties": {"name": "EPSG:4326"}},
    "features": [{"type": "Feature", "geometry": {"type": "MultiPolygon", "coordinates": [[RING]]}}],
}
ODD = [
    None,
    True,
    0,
    -1,
    0.5,
    1e-300,
    1e300,
    10**30,
    10**400,
    float("nan"),
    "",
    "x",
    "\0",
    "\ud800",
    [],
    [[]],
    [0, 0],
    {},
]
WORDS = [b"=", b"\n", b"[", b'"', b"\0", b"\xff\xfe", b"nan", b"inf", b"-", b"9" * 5000, b"1e999", b"END_GROUP", b"{}"]

splices = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(WORDS) | st.binary(max_size=4)),
    min_size=1,
    max_size=3,
)


def spliced(raw, edits):
    for share, lost, junk in edits:
        at = int(share * len(raw))
        raw = raw[:at] + junk + raw[at + lost :]
    return raw


def places_in(content, place=()):
    keys = content if isinstance(content, dict) else range(min(len(content), 3)) if isinstance(content, list) else ()
    return [each for key in keys for each in [(*place, key), *places_in(content[key], (*place, key))]]


def changed(content, data):
    """As JSON, with one member made odd or left out."""
    content = json.loads(json.dumps(content))
    *parents, key = data.draw(st.sampled_from(places_in(content)))
    parent, value = reduce(getitem, parents, content), data.draw(st.sampled_from([*ODD, ...]))
    if value is ...:
        del parent[key]
    else:
        parent[key] = value
    return json.dumps(content)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged")


@many
@given(splices)
def test_a_config(folder, edits):
    (folder / "a.toml").write_bytes(spliced(CONFIG, edits))
    with suppress(fbmreg.InputError):
        chosen = resolve_settings({}, folder / "a.toml")
        assert Settings.model_validate_json(chosen.model_dump_json()) == chosen


@many
@given(splices)
def test_an_mtl(folder, edits):
    about = {"SENSOR_ID": "TM", "DATA_TYPE": "L1T", "COLLECTION_NUMBER": 1, "SENSOR_LOOK_ANGLE": -5.3}
    write_mtl(path := folder / "a_MTL.txt", **about, FILE_NAME_BAND_3="b.TIF")
    (folder / "b.TIF").touch()
    path.write_bytes(spliced(path.read_bytes(), edits))
    with suppress(fbmreg.InputError):
        product = find_product(path)
        assert set(product.files) <= set(product.bands) and np.isfinite(product.look_angle_deg or 0)


@many
@given(st.data(), st.just([]) | splices)
def test_polygons(folder, data, edits):
    (folder / "a.geojson").write_bytes(spliced(changed(POLYGONS, data).encode(), edits))
    grid = Grid(width=BOX.right, height=BOX.bottom, crs=CRS, transform=GRID[:6])
    with suppress(fbmreg.InputError), open_mask(str(folder / "a.geojson"), grid) as mask:
        assert Masked.of(ArrayImage(np.ones(BOX.shape)), grid, mask).read(BOX).shape == BOX.shape


@pytest.fixture(scope="module")
def stages(pair, folder):
    """A coarse file and a small solution."""
    fbmreg.coarse(pair.reference, pair.moving, folder / "coarse.json", max_fragments=20)
    fbmreg.fine(folder / "coarse.json", folder / "solution.json")
    return {name: json.loads((folder / f"{name}.json").read_text()) for name in ("coarse", "solution")}


@many
@given(splices)
def test_the_text_of_a_stage_file(folder, stages, edits):
    (folder / "a.json").write_bytes(spliced(json.dumps(stages["solution"]).encode(), edits))
    with suppress(fbmreg.InputError):
        assert read_stage(folder / "a.json", Solution).stage == "solution"


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (("mapping", "correction", "unit"), 1e300),
        (("mapping", "placement", "col", 0), 1e9),
        (("moving", "grid", "crs"), "nowhere"),
        (("reference", "grid", "transform"), [0] * 6),
        (("tiepoints",), []),
        (("coarse", "method"), "\ud800"),
    ],
)
def test_members_that_no_run_could_have_written(folder, stages, place, value):
    content = json.loads(json.dumps(stages["solution"]))
    reduce(getitem, place[:-1], content)[place[-1]] = value
    (folder / "a.json").write_text(json.dumps(content))
    with pytest.raises(fbmreg.InputError, match="is damaged"):
        read_stage(folder / "a.json", Solution)


@pytest.mark.parametrize("command", ["fine", "apply", "report", "gcps", "header", "displacement"])
@given(st.data())
@pytest.mark.trial
def test_a_stage_file_with_an_odd_member_gives_an_output_or_our_own_error(pair, folder, stages, command, data):
    stage, output = folder / "a.json", folder / "output"
    stage.write_text(changed(stages["coarse" if command == "fine" else "solution"], data))
    output.unlink(missing_ok=True)
    try:
        if command == "apply":
            fbmreg.apply(stage, pair.moving, output)
        elif command in ("fine", "report"):
            getattr(fbmreg, command)(stage, output, overwrite=True)
        else:
            fbmreg.export(stage, output, format=command)
    except fbmreg.FbmregError:
        assert not output.exists()
    else:
        assert output.stat().st_size


def test_a_file_is_hashed_once_until_it_changes(tmp_path, monkeypatch):
    hashed, digest = [], hashlib.file_digest
    monkeypatch.setattr(digests, "_SETTLED_S", -1)
    monkeypatch.setattr(hashlib, "file_digest", lambda *arguments: hashed.append(1) or digest(*arguments))
    (path := tmp_path / "a").write_text("one")
    first = digests.file_digest(path)
    assert (digests.file_digest(path), len(hashed)) == (first, 1)
    path.write_text("another")
    assert digests.file_digest(path) != first
