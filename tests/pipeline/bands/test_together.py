"""All the bands that help are matched together."""

import json

import numpy as np
import pytest
import rasterio

import fbmreg
from fbmreg.geometry.pixels import Box
from tests.support.cubes import misses, scatter, shifted, write_cubes
from tests.support.pairs import read, run, write

# Each band shows much of the first ground, as real bands do, and of one other.
THREE_GROUNDS = [[1, 0, 0], [1, 0.8, 0], [1, 0, 0.8]]


@pytest.fixture(scope="module")
def changed(tmp_path_factory):
    truths = shifted((1.2, 0.4), (1.2, 0.4), (1.9, 0.1))
    return *write_cubes(tmp_path_factory.mktemp("changed"), truths, THREE_GROUNDS, correlation=0.7), truths


def test_grounds_that_change_apart_add_up_and_one_band_can_still_be_picked(changed, tmp_path):
    reference, moving, truths = changed
    done = run("register", reference, moving, "-o", tmp_path / "all")
    together = fbmreg.read_solution(tmp_path / "all/solution.json")
    alone = fbmreg.register(reference, moving, tmp_path / "one", bidx=1, ref_bidx=1)
    assert "3 bands on 3 bands, as 3 components" in done.stdout and alone.fit.bands is None
    assert scatter(together) < 0.85 * scatter(alone)
    assert (misses(together, truths) < 3 * np.array([band.rms_px for band in together.mapping.bands])).all()


def test_the_chain_and_any_number_of_threads_give_the_same(changed, tmp_path):
    whole = fbmreg.register(*changed[:2], tmp_path / "whole", threads=1)
    staged = fbmreg.fine(fbmreg.coarse(*changed[:2], tmp_path / "coarse.json"), tmp_path / "solution.json", threads=3)
    assert (staged.mapping, staged.accuracy, staged.fit) == (whole.mapping, whole.accuracy, whole.fit)


def test_a_coarse_file_of_an_earlier_release_has_its_bands_measured(changed, tmp_path):
    fbmreg.coarse(*changed[:2], path := tmp_path / "coarse.json", each_band=False)
    assert fbmreg.fine(path, tmp_path / "off.json").band_check is None
    path.write_text(json.dumps(json.loads(path.read_text()) | {"fbmreg_version": "0.2.0"}))
    assert fbmreg.fine(path, tmp_path / "on.json").band_check.apart == 1


def test_noisy_bands_onto_a_broad_one_do_as_well_as_their_mean(tmp_path):
    reference, moving = write_cubes(tmp_path, shifted(*[(1.2, 0.4)] * 20), [[1.0]] * 20, noise=150)
    reference, mean = write(reference, read(reference)), write(tmp_path / "mean.tif", read(moving, None).mean(0))
    together = fbmreg.register(reference, moving, tmp_path / "all")
    assert (together.fit.bands.reference, together.fit.bands.components, together.mapping.bands) == (["1"], 1, None)
    assert scatter(together) < 1.15 * scatter(fbmreg.register(reference, mean, tmp_path / "mean"))


def test_tracking_gains_too(changed, tmp_path):
    def errors(**bands):
        result = fbmreg.track(*changed[:2], tmp_path, overwrite=True, **bands)
        with rasterio.open(result.displacement) as field:
            east, north, std_east, std_north = field.read([1, 2, 3, 4])
        distances = (east / std_east) ** 2 + (north / std_north) ** 2
        assert np.nanmean(distances > 9.2) < 0.03
        return np.sqrt(np.nanmean(east**2 + north**2))

    assert errors() < 0.8 * errors(bidx=1, ref_bidx=1)


def test_a_joint_batch_gives_each_band_its_mapping(changed, tmp_path):
    reference, moving, truths = changed
    again = write(tmp_path / "again.tif", read(moving, None) + 1)
    run("batch", reference, moving, again, "-o", tmp_path / "out", "--joint")
    for name in ("moving", "again"):
        assert misses(fbmreg.read_solution(tmp_path / "out" / name / "solution.json"), truths).max() < 0.08


def test_cloud_that_the_reference_shares_is_told_by_its_drift_between_bands(tmp_path):
    box, truths = Box(0, 0, 300, 300), shifted(*[(1.2, 0.4)] * 3, (0, 0))
    drifts = shifted((1.2, 0.4), (1.3, 0.7), (1.4, 1.0), (-0.25, 0.1))
    bands = read(write_cubes(tmp_path, truths, [[1.0]] * 4, box=box, cloud=(0.7, drifts))[1], None)
    solution = fbmreg.register(
        write(tmp_path / "a.tif", bands[3]), write(tmp_path / "b.tif", bands[:3]), tmp_path / "out"
    )
    assert misses(solution, truths[:3]).max() < 0.04
