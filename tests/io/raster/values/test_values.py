"""Data types, fill, masks and classes: what is matched, and what is written."""

import json

import numpy as np
import pytest
import rasterio
from pyproj import Transformer
from rasterio import Affine
from rasterio.enums import ColorInterp
from scipy import ndimage

import fbmreg
from fbmreg.geometry.image import ArrayImage
from fbmreg.geometry.pixels import centres
from fbmreg.io.raster.band import Band
from fbmreg.io.raster.datasets import open_raster
from fbmreg.io.raster.masks import Masked, open_mask
from fbmreg.simulation.scenes import simulate_scene
from tests.support.pairs import BOX, CRS, GRID, SHAPE, SHIFTED, Pair, counts, quickly, run, write

ROWS, COLS = np.indices(SHAPE)
COLLAR = np.abs(ROWS / SHAPE[0] - 0.5) + np.abs(COLS / SHAPE[1] - 0.5) > 0.7
GAPS = (ROWS + COLS // 6) % 32 < 5
HOLE = np.hypot(ROWS - 120, COLS - 150) < 30
LOWEST = float(np.finfo(np.float32).min)
RAMP = 100 + COLS * 0.3 + 3 * np.sin(ROWS / 2)  # from 97 to 190


@pytest.fixture(scope="module")
def images():
    """The reference and the moving image, from 0 to 1."""
    both = np.array(simulate_scene(SHAPE, SHIFTED, np.random.default_rng(0)), float)
    return (both - np.nanmin(both)) / (np.nanmax(both) - np.nanmin(both))


@pytest.fixture
def pair_with(images, tmp_path):
    def written(moving, reference=None, **profile):
        reference = counts(1000 + 9000 * images[0]) if reference is None else reference
        return Pair(write(tmp_path / "a.tif", reference), write(tmp_path / "b.tif", moving, **profile), SHIFTED)

    return written


@pytest.fixture
def applied(result, tmp_path):
    """The bands that `apply` makes of a file, masked where they are nodata."""

    def apply(source, **options):
        with rasterio.open(fbmreg.apply(result / "solution.json", source, tmp_path / "out.tif", **options).path) as out:
            return out.read(masked=True), out.nodata

    return apply


def area(where):
    """In the output, whose pixels are a little smaller."""
    return pytest.approx(np.sum(where) * 1.025**2, rel=0.02)


@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [
        ("uint8", 1, 91),
        ("int8", -120, 120),
        ("int16", -20_000, 20_000),
        ("uint32", 4e9, 4e9 + 5000),
        ("int32", -2e9, 2e9),
        ("int64", -1e18, 1e18),
        ("uint64", 1, 1e19),
        ("float32", 1e-20, 3e-20),
        ("float32", -0.2, 0.9),
        ("float64", 1e6, 1e6 + 0.01),
        ("float64", 1e40, 9e40),
    ],
)
def test_every_type_at_any_level(images, pair_with, tmp_path, dtype, low, high):
    moving = np.nan_to_num(images[1], nan=0.5) * (high - low) + low
    pair = pair_with((moving if "float" in dtype else moving.round()).astype(dtype))
    solution = quickly(pair)
    assert pair.error(solution) < 0.03
    noise = solution.fit.moving_noise
    assert 1e-4 < np.hypot(noise.independent_std, noise.dependent_std * (high - low) ** 0.5) / (high - low) < 0.1
    with rasterio.open(tmp_path / "out/registered.tif") as out:
        assert out.dtypes == (dtype,)
        assert (out.read(1, masked=True).astype(float) - low).mean() == pytest.approx((moving - low).mean(), rel=0.01)


def test_nan_infinities_inverted_contrast_and_unlike_band_counts(images, pair_with):
    moving, draws = (1 - images[1]).astype(np.float32), np.random.default_rng(0).random(SHAPE)
    for share, value in ((0.015, np.nan), (0.01, np.inf), (0.005, -np.inf)):
        moving[draws < share] = value
    pair = pair_with(np.array([np.zeros_like(moving), moving, moving]))
    solution = quickly(pair)
    assert (pair.error(solution) < 0.03, solution.moving.band) == (True, 2)


@pytest.mark.parametrize("fill", [0, 5000, 65535])
def test_a_collar_that_both_share_is_not_matched(images, pair_with, fill):
    reference, moving = (np.where(COLLAR, fill, counts(1000 + 9000 * each)).astype(np.uint16) for each in images)
    pair = pair_with(moving, reference)
    assert pair.error(quickly(pair)) < 0.03
    with open_raster(str(pair.reference)) as raster:
        missing = np.isnan(Band.for_matching(raster, 1, None).read(BOX))
    assert missing[COLLAR].all() and missing[~COLLAR].mean() < 0.002


def test_a_colour_table_is_matched_by_its_brightness(images, pair_with):
    shuffled = np.random.default_rng(0).permutation(np.arange(1, 255))
    pair = pair_with(shuffled[(np.nan_to_num(images[1]) * 253).round().astype(int)].astype(np.uint8))
    with rasterio.open(pair.moving, "r+") as dataset:
        dataset.write_colormap(1, {int(index): (grey, grey, grey, 255) for grey, index in enumerate(shuffled)})
    assert pair.error(quickly(pair)) < 0.03


@pytest.mark.parametrize(
    ("dtype", "where", "fill", "tag", "nodata"),
    [
        ("uint8", HOLE, 7, 7, 7),
        ("uint8", COLLAR, 0, None, 0),
        ("uint8", COLLAR, 255, None, 255),
        ("uint8", GAPS, 0, None, 0),
        ("uint16", COLLAR, 0, 65535, 65535),
        ("int16", HOLE, -9999, None, -9999),
        ("int16", GAPS, -32768, -9999, -9999),
        ("float32", HOLE, LOWEST, None, LOWEST),
        ("float32", COLLAR, -9999, np.nan, np.nan),
        ("float64", GAPS, np.inf, None, np.nan),
    ],
    ids=lambda value: None if np.ndim(value) else str(value),
)
def test_fill_however_tagged_is_nodata_and_never_bleeds(applied, tmp_path, dtype, where, fill, tag, nodata):
    values, written = applied(write(tmp_path / "in.tif", np.where(where, fill, RAMP).astype(dtype), nodata=tag))
    np.testing.assert_equal(written, nodata)
    assert values.min() > 93 and values.max() < 193
    assert values.count() == area(~where)


def test_a_collar_is_found_in_a_scene_too_large_to_look_at_whole(applied, tmp_path):
    far = np.kron(np.hypot(ROWS - 128, COLS - 144) > 75, np.ones((5, 5)))
    values = np.where(far, 0, np.tile(RAMP, (5, 5))).astype(np.uint16)
    values, nodata = applied(write(tmp_path / "in.tif", values, transform=GRID @ Affine.scale(0.2)))
    assert (nodata, values.min() > 80) == (0, True)


@pytest.mark.parametrize("value", [0, 255])
def test_what_may_be_fill_or_saturated_stays_valid_and_unmixed(applied, tmp_path, value):
    values, nodata = applied(write(tmp_path / "in.tif", np.where(HOLE, value, RAMP).astype(np.uint8)))
    assert (nodata, values.count(), (values == value).sum()) == (None, area(ROWS >= 0), area(HOLE))
    assert values[values != value].min() > 93 and values[values != value].max() < 193


def test_cloud_and_water_that_clip_at_the_border_are_not_fill(applied, tmp_path):
    clipped = np.clip(COLS * 4 - 400 + 20 * np.sin(ROWS / 3), 0, 255).astype(np.uint8)
    values, nodata = applied(write(tmp_path / "in.tif", clipped))
    assert (nodata, values.count()) == (None, area(ROWS >= 0))


def test_nodata_nan_says_that_there_is_no_fill(applied, tmp_path):
    values, nodata = applied(write(tmp_path / "in.tif", (~COLLAR * RAMP).astype(np.uint8), nodata=0), nodata=np.nan)
    assert (nodata, values.count()) == (None, area(ROWS >= 0))


@pytest.mark.parametrize(
    ("dtype", "low", "high", "tag"),
    [
        ("uint8", 1, 255, 0),
        ("uint16", 0, 65534, 65535),
        ("int16", -32767, 32767, -32768),
        ("float32", -3e38, 3e38, None),
    ],
)
def test_overshoot_neither_wraps_nor_becomes_nodata(applied, tmp_path, dtype, low, high, tag):
    stripes = np.where(COLS // 12 % 2, high, low).astype(dtype)
    values, _ = applied(write(tmp_path / "in.tif", stripes, nodata=tag), resampling="lanczos")
    assert values.count() == area(ROWS >= 0)
    bright = values[0, 150, 60:240] > low / 2 + high / 2
    assert np.count_nonzero(np.diff(bright)) in (13, 14, 15)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NodataShadowWarning")
@pytest.mark.parametrize(("dtype", "bands", "tag"), [("uint8", 3, None), ("uint8", 3, 255), ("int16", 4, None)])
def test_alpha_hides_pixels_and_is_carried_along(applied, tmp_path, dtype, bands, tag):
    stack = np.array([*[np.where(HOLE, 20, RAMP)] * bands, 255 * ~HOLE]).astype(dtype)
    with rasterio.open(write(tmp_path / "in.tif", stack, nodata=tag), "r+") as dataset:
        dataset.colorinterp = [*dataset.colorinterp[:-1], ColorInterp.alpha]
    values, _ = applied(tmp_path / "in.tif")
    assert (values[0].min() > 93, values[0].count()) == (True, area(~HOLE))
    np.testing.assert_array_equal(values.data[-1], 255 * ~values.mask[0])


def test_a_mask_band_hides_pixels_from_matching_and_from_the_output(applied, tmp_path):
    with rasterio.open(
        write(tmp_path / "in.tif", np.where(HOLE, 20 + ROWS % 9, RAMP).astype(np.uint8)), "r+"
    ) as dataset:
        dataset.write_mask(~HOLE)
    values, _ = applied(tmp_path / "in.tif")
    assert (values.min() > 93, values.count()) == (True, area(~HOLE))
    with open_raster(str(tmp_path / "in.tif")) as raster:
        np.testing.assert_array_equal(np.isnan(Band.for_matching(raster, 1, None).read(BOX)), HOLE)


@pytest.mark.parametrize(("dtype", "count"), [("uint8", 2), ("float32", 5), ("uint16", 44)])
def test_classes_are_not_mixed_even_beside_a_measured_band(applied, tmp_path, dtype, count):
    classes = np.random.default_rng(0).integers(count, size=(40, 40))[ROWS // 8, COLS // 8] * 5
    values, _ = applied(write(tmp_path / "in.tif", np.array([classes, COLS % 100 * 2], dtype)))
    assert set(values[0].compressed()) == set(classes.flat)
    assert np.mean(values[1].compressed() % 2 != 0) > 0.3


def test_a_faint_picture_is_not_taken_for_classes(result, tmp_path):
    source = write(tmp_path / "in.tif", (COLS / 7 + 2 * np.sin(ROWS / 9) + 5).astype(np.uint8))
    assert fbmreg.apply(result / "solution.json", source, tmp_path / "out.tif").resampling == "cubic"


def hidden_by(mask, image):
    with open_raster(str(image)) as raster, open_mask(str(mask), raster.grid) as opened:
        return np.isnan(Masked.of(ArrayImage(np.ones(SHAPE)), raster.grid, opened).read(BOX))


def frame(grid, own_crs=CRS, crs=CRS):
    """A square with a square hole, as a GeoJSON polygon, and the pixels that it covers."""
    there = Transformer.from_crs(own_crs, crs, always_xy=True)
    corners = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]])
    rings = [np.array(there.transform(*grid @ tuple(corners * half + 130))).T.tolist() for half in (60, 20)]
    distance = np.abs(centres(BOX) - 130).max(0)
    return {"type": "Polygon", "coordinates": rings}, (distance < 60) & (distance > 20)


@pytest.mark.parametrize(
    ("header", "crs", "members"),
    [
        ({}, "EPSG:4326", {}),
        ({}, CRS, {}),
        ({}, "EPSG:3857", {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}}),
        ({"crs": "EPSG:32760", "transform": Affine(30, 0, 818_000, 0, -30, 8_150_000)}, "EPSG:4326", {}),
        ({"crs": None, "transform": None}, CRS, {}),
    ],
    ids=["degrees", "unstated projection", "stated projection", "past the antimeridian", "pixels"],
)
def test_polygons_mask_exactly_their_pixels(tmp_path, header, crs, members):
    image = write(tmp_path / "in.tif", np.ones(SHAPE, np.uint8), **header)
    polygon, inside = frame(header.get("transform", GRID) or Affine.identity(), header.get("crs") or CRS, crs)
    features = [{"type": "Feature", "geometry": each, "properties": {}} for each in (polygon, None)]
    (tmp_path / "mask.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features} | members))
    np.testing.assert_array_equal(hidden_by(tmp_path / "mask.geojson", image), inside)


def test_a_mask_much_finer_than_the_image(tmp_path):
    fine = ndimage.zoom(HOLE, 10, order=0, grid_mode=True, mode="nearest").astype(np.uint8)
    mask = write(tmp_path / "mask.tif", fine, transform=GRID @ Affine.scale(0.1))
    np.testing.assert_array_equal(hidden_by(mask, write(tmp_path / "in.tif", np.ones(SHAPE, np.uint8))), HOLE)


def test_polygons_keep_tie_points_out_and_a_change_to_them_is_noticed(images, pair_with, tmp_path):
    pair, (polygon, inside) = pair_with(counts(1000 + 9000 * images[1])), frame(GRID, CRS, "EPSG:4326")
    (tmp_path / "cloud.json").write_text(json.dumps(polygon))
    solution = quickly(pair, mask=tmp_path / "cloud.json")
    deep = ndimage.binary_erosion(inside, iterations=3)
    assert not any(deep[int(point.mov_row), int(point.mov_col)] for point in solution.tiepoints)
    (tmp_path / "cloud.json").write_text('{"type": "FeatureCollection", "features": []}')
    failed = run("report", tmp_path / "out/solution.json", "-o", tmp_path / "page.html")
    assert (failed.exit_code, "cloud.json: has changed" in failed.stderr) == (1, True)


def test_polygons_that_are_elsewhere_or_have_no_area_are_named(tmp_path, caplog):
    image, mask = write(tmp_path / "in.tif", np.ones(SHAPE, np.uint8)), tmp_path / "mask.geojson"
    mask.write_text('{"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1]]]}')
    assert not hidden_by(mask, image).any()
    assert "none of its polygons lies on the image" in caplog.text
    mask.write_text('{"type": "Point", "coordinates": [0, 0]}')
    with pytest.raises(fbmreg.InputError, match="holds a Point, which has no area"):
        hidden_by(mask, image)


def test_a_float_that_lands_beside_the_nodata_value_stays_valid(applied, tmp_path):
    source = write(tmp_path / "in.tif", np.full(SHAPE, -9999.001, np.float32) - (COLS > 99) * RAMP.astype(np.float32))
    assert applied(source, nodata=-9999)[0].count() == area(ROWS >= 0)


def test_gaps_in_the_counts_of_an_image_are_fill(applied, images, tmp_path):
    values, nodata = applied(write(tmp_path / "in.tif", np.where(GAPS, 0, counts(1000 + 9000 * images[0]))))
    assert nodata == 0 and values.min() > 500


def test_zeros_that_the_other_bands_do_not_share_stay_valid(applied, images, tmp_path):
    bands = np.array([counts(1000 + 9000 * images[0])] * 2) * ~COLLAR
    bands[1, HOLE] = 0
    values = applied(write(tmp_path / "in.tif", bands))[0]
    assert values[0].min() > 500 and (values.mask[0] == values.mask[1]).all()
    assert (values[1] == 0).sum() == pytest.approx(HOLE.sum() * 1.025**2, rel=0.05)


@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_the_sea_in_a_dem_is_a_height(applied, tmp_path, dtype):
    hills = 9000 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 9) + 3 * (COLS - 90)
    heights = hills.clip(0).astype(dtype)
    values = applied(write(tmp_path / "in.tif", heights))[0]
    assert (values <= 0).sum() == pytest.approx((heights == 0).sum() * 1.025**2, rel=0.05)


@pytest.mark.parametrize(("count", "dtype"), [(5, "uint8"), (120, "uint8"), (900, "int32"), (200, "float32")])
def test_no_class_is_made_up_however_many_there_are(applied, tmp_path, count, dtype):
    rng = np.random.default_rng(count)
    nearest = ndimage.distance_transform_edt(rng.random(SHAPE) > 0.012, return_indices=True)[1]
    fields = (2 * rng.integers(1, count, SHAPE))[*nearest].astype(dtype)
    assert np.isin(applied(write(tmp_path / "in.tif", fields))[0].compressed(), fields).all()


@pytest.mark.parametrize(("low", "turn"), [(-np.pi, 2 * np.pi), (0, 2 * np.pi), (0, 360), (-180, 360)])
def test_an_angle_is_not_averaged_across_its_jump(applied, tmp_path, low, turn):
    turns = (COLS / 37 + np.sin(ROWS / 20)).astype(np.float32)
    unwrapped = applied(write(tmp_path / "turns.tif", turns))[0]
    (tmp_path / "out.tif").unlink()
    values = applied(write(tmp_path / "in.tif", low + turn * (turns % 1)))[0]
    misses = ((values - low) / turn - unwrapped + 0.5) % 1 - 0.5
    assert np.abs(misses).max() < 0.02 and low <= values.min() < values.max() <= low + turn * 1.0001


@pytest.mark.parametrize("coordinates", [[[["a", 1]] * 4], [[1, 2], [3, 4], [5, 1]], [[[1, 2], [3, None], [5, 1]]]])
def test_a_polygon_that_cannot_be_read_is_not_passed_over(tmp_path, coordinates):
    rings = [[[13.73, 45.14], [13.78, 45.14], [13.78, 45.1]]], coordinates
    features = [{"type": "Feature", "geometry": {"type": "Polygon", "coordinates": each}} for each in rings]
    (tmp_path / "mask.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    with pytest.raises(fbmreg.InputError, match=r"mask\.geojson"):
        hidden_by(tmp_path / "mask.geojson", write(tmp_path / "in.tif", np.ones(SHAPE, np.uint8)))
