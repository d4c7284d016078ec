"""STAC items and item collections, on disk and on a server."""

import json
import pickle

import numpy as np
import pytest
import rasterio

import fbmreg
from fbmreg.io.products.sources import Source
from fbmreg.workflows.batching.folders import assign_folders
from fbmreg.workflows.batching.running import listed_scenes
from fbmreg.workflows.dates import dates_of_series
from tests.support.pairs import BOX, read, refusal, write
from tests.support.server import serving
from tests.support.tasks import in_this_process


def asset(href, name, um, **more):
    band = {"name": name, "common_name": more.pop("common", None), "center_wavelength": um}
    return {"href": href, "eo:bands": [band], "raster:bands": [{"scale": 1e-4, "offset": -0.1, "nodata": 0}], **more}


def item(assets, name="first", when="2023-06-15T20:19:21.5+02:00", **properties):
    return {"stac_version": "1.0.0", "id": name, "properties": {"datetime": when, **properties}, "assets": assets}


def saved(path, content):
    path.write_text(json.dumps(content))
    return str(path)


@pytest.fixture(scope="module")
def folder(pair, tmp_path_factory):
    folder, values = tmp_path_factory.mktemp("stac"), read(pair.moving)
    for name, each in {"a": np.roll(values, 5, 0), "b b": values, "rgb": np.array([values // 256] * 3, "u1")}.items():
        write(folder / f"{name}.tif", each)
    write(folder / "c.tif", np.where(np.indices(BOX.shape)[1] < 72, 9, 4).astype(np.uint8))
    return folder


def assets(start="", end=""):
    return {
        "visual": {"href": f"{start}rgb.tif{end}", "eo:bands": [{"common_name": c} for c in ("red", "green", "blue")]},
        "red-jp2": asset("s3://bucket/B04.jp2", "B04", 0.665),
        "one": asset(f"{start}b%20b.tif{end}", "B04", 0.665),
        "two": asset(f"{start}a.tif{end}", "B01", 0.443, common="coastal"),
        "SCL_20m": {"href": f"{start}c.tif{end}"},
        "thumbnail": {"href": "gone.jpg"},
    }


def test_an_item_is_an_image_with_its_scale_date_and_clouds(pair, folder, tmp_path):
    solution = fbmreg.register(pair.reference, saved(folder / "item.json", item(assets())), tmp_path, max_fragments=90)
    moving = solution.moving
    assert (moving.band, str(moving.acquired), list(moving.masked)) == (4, "2023-06-15 18:19:21", ["SCL_20m"])
    with rasterio.open(tmp_path / "registered.tif") as out:
        assert (out.descriptions, out.scales, out.offsets) == (("B01", "B04"), (1e-4,) * 2, (-0.1,) * 2)
    assert pair.error(solution) < 0.05 and pickle.loads(pickle.dumps(source := Source.of(moving.path))) == source


def test_version_1_1_and_the_bands_of_one_asset(folder):
    bands = [{"eo:common_name": name} for name in ("nir", "red", "green")]
    content = item(
        {"image": {"href": "rgb.tif", "bands": bands, "raster:scale": 2}}, **{"s2:processing_baseline": "05.0"}
    )
    found = Source.of(saved(folder / "new.json", content)).bands
    assert [(each.index, each.scale, each.is_nominal) for each in found.values()] == [(k, 2, True) for k in (1, 2, 3)]


def test_only_the_matched_band_is_fetched_and_no_secret_is_written(pair, folder, tmp_path):
    (folder / "b%20b.tif").write_bytes((folder / "b b.tif").read_bytes())
    saved(folder / "remote.json", item(assets("./", "?sig=made-up")))
    with serving(folder) as server:
        address = f"{server.address}/remote.json?sig=made-up"
        fbmreg.coarse(address, pair.reference, tmp_path / "coarse.json")
        fbmreg.fine(tmp_path / "coarse.json", tmp_path / "solution.json", address=address, max_fragments=60)
    assert server.served == {"remote.json", "b%20b.tif", "c.tif"}
    assert not any(b"made-up" in path.read_bytes() for path in tmp_path.iterdir())


@pytest.mark.trial
def test_a_collection_is_the_scenes_of_a_batch_and_may_grow(pair, folder, tmp_path):
    items = [item(assets()), item(assets(), "../a#b", "2023-07-05T18:00:00Z")]
    found = saved(folder / "found.json", {"features": items[:1]})
    with in_this_process():
        fbmreg.batch(pair.reference, found, tmp_path, max_fragments=60)
        saved(folder / "found.json", {"features": items * 2})
        result = fbmreg.batch(pair.reference, found, tmp_path, max_fragments=60)
    assert [(each.folder.name, each.status, each.skipped) for each in result.scenes] == [
        ("first", "registered", True),
        ("_._a#b", "registered", False),
    ]
    scenes = listed_scenes(found, None)
    assert [each.day for each in dates_of_series(scenes, [None] * 2)] == [15, 5]
    assert assign_folders(scenes, tmp_path) == [each.folder for each in result.scenes]
    assert "found.json#first" in refusal("coarse", pair.reference, found, "-o", tmp_path / "coarse.json")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"type": "Collection", "stac_version": "1.0.0"}, "only links to items"),
        ({"features": []}, "holds no items"),
        (item({"red": asset("gone.tif", "B04", 0.665)}), "gone.tif"),
        (item({"red": asset("a.tif", "B04", "0,665")}), "is not a number"),
        (item({"red": asset("a.tif", "B04", 0.665)}, when="15/06/2023"), "its datetime"),
        (item({"x": {"href": "a.tif"}, "y": {"href": "rgb.tif"}}), "does not say which bands"),
    ],
)
def test_an_unsound_item_is_one_line(pair, folder, tmp_path, content, cause):
    assert cause in refusal("coarse", pair.reference, saved(folder / "bad.json", content), "-o", tmp_path / "c.json")


def test_every_page_of_a_search_is_read(folder):
    with serving(folder) as server:
        for page in range(3):
            links = [{"rel": "next", "href": f"{server.address}/page{page + 1}.json?sig=made-up"}] * (page < 2)
            saved(folder / f"page{page}.json", {"features": [item(assets(), f"day{page}")], "links": links})
        scenes = listed_scenes(f"{server.address}/page0.json?sig=made-up", None)
        assert [scene.rpartition("#")[2] for scene in scenes] == ["day0", "day1", "day2"]
        (folder / "page2.json").unlink()
        with pytest.raises(fbmreg.InputError, match=r"page2\.json"):
            listed_scenes(f"{server.address}/page1.json?sig=made-up", None)


def test_the_items_of_a_signed_search_keep_their_own_folders_in_any_order(tmp_path):
    def folders(names, signature):
        scenes = [f"https://example.org/search?sig={signature}#{name}" for name in names]
        return dict(zip(names, assign_folders(scenes, tmp_path), strict=True))

    assert folders(["early", "late"], "one") == folders(["late", "early"], "two")
