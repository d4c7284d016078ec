"""What the functions take in place of paths, and what a solution can do."""

import shutil

import numpy as np
import pytest
import rasterio
from rasterio.vrt import WarpedVRT

import fbmreg
from fbmreg.io.raster.datasets import open_raster
from fbmreg.scenes.in_memory import as_file
from tests.support.pairs import BOX, GRID, SHIFTED, jitter, make_pair, read, run, write
from tests.support.strips import LOOK_DEG, ground


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return make_pair(tmp_path_factory.mktemp("small"), SHIFTED, shape=(128, 144))


def test_open_datasets_give_what_their_paths_give_and_nothing_is_printed(small, tmp_path, capfd):
    by_path, steps = fbmreg.register(small.reference, small.moving, tmp_path / "paths"), []
    with rasterio.open(small.reference) as reference, rasterio.open(small.moving) as moving:
        solution = fbmreg.register(reference, moving, tmp_path / "open", progress=lambda *step: steps.append(step))
        staged = fbmreg.fine(fbmreg.coarse(reference, moving, tmp_path / "c.json"), tmp_path / "s.json")
        applied = fbmreg.apply(solution, moving, tmp_path / "out.tif", like=reference)
        assert fbmreg.export(solution, tmp_path / "out.vrt", format="gcps", file=moving).points == solution.fit.inliers
        assert moving.read(1).any()
    assert solution == by_path and staged.mapping == by_path.mapping and (applied.height, applied.width) == (128, 144)
    assert steps[0][:2] == ("Matching", 0) and steps[-1][1] == steps[-1][2]
    assert capfd.readouterr() == ("", "")
    with pytest.raises(fbmreg.InputError, match="has been closed"):
        fbmreg.apply(solution, moving, tmp_path / "late.tif")


def test_arrays_are_registered_and_kept_with_their_solution(small, tmp_path):
    moving, mask = np.ma.masked_equal(read(small.moving), 0).astype(">f4"), np.zeros((128, 144), bool)
    moving[:45], mask[:, :45] = np.ma.masked, True
    solution = fbmreg.register(read(small.reference)[None], moving, tmp_path / "out", mask=mask)
    assert small.error(solution) < 0.05
    assert min(min(point.mov_col, point.mov_row) for point in solution.tiepoints) > 44
    assert read(tmp_path / "out/registered.tif").shape == (128, 144)
    assert fbmreg.report(
        (tmp_path / "out").rename(tmp_path / "moved") / "solution.json", tmp_path / "page.html"
    ).exists()
    with pytest.raises(fbmreg.OutputError, match="already exists"):
        fbmreg.register(moving, moving, tmp_path / "moved")


def test_a_dataset_is_taken_as_it_reads_and_not_as_its_file_does(small, tmp_path):
    with rasterio.open(small.moving) as moving, rasterio.MemoryFile(small.reference.read_bytes()) as memory:
        cropped = WarpedVRT(moving, crs=moving.crs, transform=GRID @ GRID.translation(10, 0), width=120, height=128)
        with cropped, memory.open() as reference:
            solution = fbmreg.register(reference, cropped, tmp_path)
            assert fbmreg.apply(solution, cropped, tmp_path / "again.tif").bands == 1
            with pytest.raises(fbmreg.InputError, match="no file of its own"):
                fbmreg.batch(reference, [small.moving], tmp_path / "batch")
            with pytest.raises(fbmreg.OutputError, match="is one of the inputs"):
                fbmreg.apply(solution, cropped, small.moving, overwrite=True)
    np.testing.assert_allclose(solution.to_reference(50, 60), SHIFTED(np.array([60.0, 60.0])), atol=0.05)
    np.testing.assert_array_equal(read(tmp_path / "again.tif"), read(tmp_path / "registered.tif"))


def test_four_bands_of_bytes_hold_no_alpha_and_unsaved_changes_count(small, tmp_path):
    with as_file(np.ones((4, 9, 9), np.uint8), "moving") as name, open_raster(name) as raster:
        assert raster.alpha is None
    with rasterio.open(shutil.copy(small.moving, tmp_path), "r+") as changed:
        changed.write(np.full(changed.shape, 7, np.uint16), 1)
        with as_file(changed, "moving") as name:
            assert (read(name) == 7).all()


@pytest.mark.parametrize("given", [np.ones(9), np.ones((0, 9)), np.ones((9, 9), complex), [[1, 2]], None, b"a.tif"])
def test_anything_else_is_our_own_error(small, tmp_path, given):
    with pytest.raises(fbmreg.InputError, match=r"^moving: is an? "):
        fbmreg.register(small.reference, given, tmp_path)


def test_a_solution_maps_pixels_and_map_coordinates_both_ways(jittery):
    solution = fbmreg.read_solution(jittery.reference.parent / "result/solution.json")
    points = BOX.grown(-30).lattice(7)
    np.testing.assert_allclose(solution.to_reference(*points), jitter(points), atol=0.1)
    np.testing.assert_allclose(solution.to_moving(*solution.to_reference(*points)), points, atol=1e-5)
    true = solution.to_reference(*(GRID @ tuple(points)), on_map=True)
    np.testing.assert_allclose(true, GRID @ tuple(jitter(points)), atol=3, rtol=0)
    np.testing.assert_allclose(solution.to_moving(*true, on_map=True), GRID @ tuple(points), atol=1e-3, rtol=0)
    assert all(isinstance(each, float) for each in solution.to_reference(100, 120))
    assert solution.to_moving([], [])[0].shape == (0,) and np.isnan(solution.to_moving(np.nan, 1)).all()
    with pytest.raises(fbmreg.InputError, match="one shape"):
        solution.to_reference([1, 2], [1, 2, 3])


def test_a_solution_with_relief_finds_its_dem_after_a_move(strip, tmp_path):
    (tmp_path / "before").mkdir()
    with rasterio.open(shutil.copy(strip.dem, tmp_path / "before")) as dem:
        fbmreg.register(
            strip.reference, strip.raw, tmp_path / "before", dem=dem, look_angle=LOOK_DEG, max_fragments=200
        )
    solution = fbmreg.read_solution((tmp_path / "before").rename(tmp_path / "after") / "solution.json")
    points = solution.moving.grid.box.grown(-20).lattice(9)
    np.testing.assert_allclose(solution.to_reference(*points), ground(points), atol=0.15)


@pytest.mark.parametrize("option", [("--driver", "cog"), ("--co", "DRIVER=COG")])
def test_a_cog_holds_the_same_pixels_with_overviews(result, tmp_path, option):
    values = np.random.default_rng(0).integers(0, 255, (2, *BOX.shape), np.uint8)
    arguments = "apply", result / "solution.json", write(tmp_path / "in.tif", values), "-o"
    run(*arguments, tmp_path / "plain.tif")
    run(*arguments, tmp_path / "cog.tif", *option, "--co", "blocksize=128")
    with rasterio.open(tmp_path / "cog.tif") as cog, rasterio.open(tmp_path / "plain.tif") as plain:
        assert cog.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and cog.overviews(1)
        assert (cog.transform, cog.crs) == (plain.transform, plain.crs)
        np.testing.assert_array_equal([cog.read(), cog.read_masks()], [plain.read(), plain.read_masks()])
    assert len(list(tmp_path.iterdir())) == 3
