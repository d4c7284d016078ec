"""Configs and stage files."""

import json
import pickle
import tomllib

import jsonschema
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fbmreg
from fbmreg.geometry.heights import Heights
from fbmreg.geometry.pixels import Box
from fbmreg.geometry.relief import Relief
from fbmreg.io.configs import resolve_settings
from fbmreg.io.control_points import read_control_points
from fbmreg.io.outputs.atomic import staged
from fbmreg.io.stage_files import read_stage
from fbmreg.records.stages import CoarseResult
from fbmreg.results.solution import Solution
from tests.support.pairs import BOX, ROOT, TURNED, jitter

PRESETS = sorted(path.stem for path in (ROOT / "configs").glob("*.toml"))


def test_a_choice_beats_the_file_which_beats_the_preset(tmp_path):
    (tmp_path / "mine.toml").write_text("max-fragments = 700\nseed = 3\nnoise = [8.3, 0.27]")
    settings = resolve_settings({"seed": 4, "noise": None}, tmp_path / "mine.toml", "fast")
    assert (settings.features, settings.max_fragments, settings.seed, settings.noise) == ("orb", 700, 4, (8.3, 0.27))


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_changes_something(preset):
    assert resolve_settings({}, preset=preset) != resolve_settings({})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"])
def test_a_config_from_any_editor(tmp_path, encoding):
    (tmp_path / "mine.toml").write_bytes("# größer\r\nSeed = 3\r\nMODEL = 'Shift'\r\nMask = 'Öl.TIF'".encode(encoding))
    settings = resolve_settings({}, tmp_path / "mine.toml")
    assert (settings.seed, settings.model, settings.mask) == (3, "shift", str(tmp_path / "Öl.TIF"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("estimater = 'mlfbm'", "nearest is 'estimator'"),
        ("fragment_px = 2", "fragment_px = 2"),
        ("seed = 1\nSEED = 2", "sets 'seed' twice"),
        ("seed: 1", "not valid TOML"),
    ],
)
def test_a_bad_config_names_the_file_and_the_fault(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(fbmreg.InputError, match=rf"mine\.toml: .*{message}"):
        resolve_settings({}, tmp_path / "mine.toml")


def test_a_newer_or_other_stage_file_is_refused(result, tmp_path):
    with pytest.raises(fbmreg.InputError, match="not a coarse file"):
        read_stage(result / "solution.json", CoarseResult)
    (tmp_path / "new.json").write_text(
        json.dumps(json.loads((result / "solution.json").read_text()) | {"format_version": 99})
    )
    with pytest.raises(fbmreg.InputError, match="upgrade fbmreg"):
        read_stage(tmp_path / "new.json", Solution)


@given(
    st.sampled_from(["origin", "unit", "col", "row"]),
    st.sampled_from([None, "x", 0, [], [0, 0, 0], [1] * 4, [1e999] * 3]),
)
def test_a_damaged_mapping_is_refused(result, field, value):
    content = json.loads((result / "solution.json").read_text())
    content["mapping"]["correction"][field] = value
    path = result.parent / "damaged.json"
    path.write_text(json.dumps(content))
    with pytest.raises(fbmreg.InputError, match="is damaged"):
        read_stage(path, Solution)


@pytest.mark.parametrize("change", [{"col": [[0.0]]}, {"row": [[0.0], []]}, {"step": [0, 1]}, {"step": [0.01, 0.01]}])
def test_a_damaged_field_is_refused(jittery, tmp_path, change):
    content = json.loads((jittery.reference.parent / "result/solution.json").read_text())
    content["mapping"]["field"] |= change
    (tmp_path / "damaged.json").write_text(json.dumps(content))
    with pytest.raises(fbmreg.InputError, match="is damaged"):
        read_stage(tmp_path / "damaged.json", Solution)


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), staged(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_stored_field_and_error_map_open_whole_and_map_as_before():
    path = ROOT / "tests/stored/format-1/local.json"
    solution, points = read_stage(path, Solution), Box(20, 20, 130, 130).lattice(5)
    assert holds(json.loads(solution.model_dump_json()), json.loads(path.read_text()))
    np.testing.assert_allclose(solution.mapping.build().forward(points), jitter(points), atol=0.1)
    assert solution.error_map.at(points).max() < 0.1


def holds(opened, stored):
    """Whether all that was stored is still there. Later releases may add fields."""
    if isinstance(stored, dict):
        return all(key in opened and holds(opened[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(opened) == len(stored) and all(map(holds, opened, stored))
    return opened == stored


@pytest.mark.parametrize(("name", "kind"), [("coarse.json", CoarseResult), ("solution.json", Solution)])
def test_files_of_format_1_open_whole_and_map_as_before(name, kind):
    path = ROOT / "tests/stored/format-1" / name
    stage = read_stage(path, kind)
    assert holds(json.loads(stage.model_dump_json()), json.loads(path.read_text()))
    np.testing.assert_allclose(stage.mapping.build().forward(BOX.lattice(2)), TURNED(BOX.lattice(2)), atol=0.2)


def test_a_stored_motion_and_stored_bands_open_whole_and_map_as_before():
    folder, points = ROOT / "tests/stored/format-2", Box(24, 24, 72, 72).lattice(7)
    followed, cube = (read_stage(folder / name, Solution) for name in ("follow.json", "bands.json"))
    assert holds(json.loads(followed.model_dump_json()), json.loads((folder / "follow.json").read_text()))
    assert holds(json.loads(cube.model_dump_json()), json.loads((folder / "bands.json").read_text()))
    motion = np.array(followed.to_reference(*points)) - points
    np.testing.assert_allclose(motion[1], 2 * np.exp(-(((points[0] - 48) / 16) ** 2)), atol=0.35)
    for band, shift in enumerate((0, 1.5), 1):
        np.testing.assert_allclose(cube.to_reference(*points, band=band)[0] - points[0], shift, atol=0.1)


def test_a_stored_homography_opens_whole_and_maps_as_before():
    path = ROOT / "tests/stored/format-2/homography.json"
    solution, points = read_stage(path, Solution), Box(20, 20, 100, 100).lattice(5)
    assert holds(json.loads(solution.model_dump_json()), json.loads(path.read_text()))
    truth = 60 + (points - 60) / (1 + (points[0] - 60) / 1000)
    np.testing.assert_allclose(solution.to_reference(*points), truth, atol=0.1)


def test_a_stored_camera_opens_whole_and_maps_as_before():
    path = ROOT / "tests/stored/format-3/rpc.json"
    solution, content = read_stage(path, Solution), json.loads(path.read_text())
    assert holds(json.loads(solution.model_dump_json()), content)
    jsonschema.validate(content, json.loads((ROOT / "docs/schemas/solution-3.schema.json").read_text()))
    # The simulator's camera looked 20° off nadir towards 130°, and its RPCs were (3.3, −2.25) px off.
    points, box = Box(20, 20, 80, 80).lattice(3), solution.moving.grid.box
    plateau = Relief("moving", solution.mapping.relief.camera(box), Heights(np.full((1, 1), 1600.0), box, 1))
    lean = np.tan(np.radians(20)) / 30 * np.array([np.sin(np.radians(130)), -np.cos(np.radians(130))])
    moves = solution.mapping.build(plateau).forward(points) - points
    np.testing.assert_allclose(moves.T - ((3.3, -2.25) - 100 * lean), 0, atol=0.03)


def test_a_stored_table_and_config_still_open():
    folder = ROOT / "tests/stored/format-1"
    solution = fbmreg.read_solution(folder / "solution.json")
    moving, matched = read_control_points(folder / "tiepoints.csv", solution.moving.grid, solution.reference.grid)
    assert moving.shape[1] == solution.fit.inliers
    np.testing.assert_allclose(matched, TURNED(moving), atol=0.5)
    written = tomllib.loads((folder / "config.toml").read_text())
    assert holds(resolve_settings({}, folder / "config.toml").model_dump(mode="json"), written)


def published(stage):
    return json.loads((ROOT / f"docs/schemas/{stage}-1.schema.json").read_text())


@pytest.mark.parametrize("name", ["coarse.json", "solution.json", "local.json", None])
def test_stored_and_new_files_follow_the_published_schema(result, name):
    content = json.loads((ROOT / "tests/stored/format-1" / name if name else result / "solution.json").read_text())
    content["settings"]["nodata"] = "NaN"
    schema = jsonschema.Draft202012Validator(published(content["stage"]))
    schema.validate(content)
    assert not schema.is_valid(content | {"mapping": {}})


@pytest.mark.parametrize("kind", [CoarseResult, Solution])
def test_the_published_schema_names_every_field(kind):
    def fields(schema):
        return {name: set(part.get("properties", ())) for name, part in (schema["$defs"] | {"": schema}).items()}

    assert fields(published(kind.model_fields["stage"].default)) == fields(kind.model_json_schema())


def test_a_fresh_solution_lists_the_tie_points_that_its_files_hold(pair, tmp_path):
    start = fbmreg.coarse(pair.reference, pair.moving, tmp_path / "coarse.json")
    fresh = fbmreg.fine(start, tmp_path / "solution.json", max_fragments=60)
    stored = json.loads((tmp_path / "solution.json").read_text())["tiepoints"]
    features = json.loads((tmp_path / "tiepoints.geojson").read_text())["features"]
    assert fresh.model_dump(mode="json")["tiepoints"] == stored == [each["properties"] for each in features]
    assert pickle.loads(pickle.dumps(fresh)) == fresh
    assert type(fresh.tiepoints) is list
    assert fresh.tiepoints == fbmreg.read_solution(tmp_path / "solution.json").tiepoints
