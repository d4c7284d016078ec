"""`fbmreg register`."""

from __future__ import annotations

from collections.abc import Mapping as Options
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fbmreg._runtime.workers import Progress, working
from fbmreg.io.outputs.atomic import exclusive
from fbmreg.io.paths import PathLike
from fbmreg.scenes.in_memory import ImageLike, RasterLike, names_behind
from fbmreg.scenes.read_ahead import reading_ahead
from fbmreg.workflows.inputs import opened_inputs

if TYPE_CHECKING:
    from fbmreg.results.solution import Solution


def register(
    reference: ImageLike,
    moving: ImageLike,
    out_dir: PathLike,
    *,
    preset: str | None = None,
    config_file: PathLike | None = None,
    check_points: PathLike | None = None,
    resampling: str | None = None,
    like: RasterLike | None = None,
    co: Options[str, str] | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Solution:
    """Bring `moving` onto `reference`, and write the solution, tie points, registered image and report to `out_dir`.

    The images may differ in date, band, resolution, projection and rotation. Small fragments are matched by maximum
    likelihood (MLfBm: Uss, Vozel, Lukin and Chehdi, 2016), and a mapping is fitted to them.

    Args:
        reference: The image that stays put: the path or address of a raster, a product or a folder of tiles; an open
            rasterio dataset; an `xarray.DataArray`; or an array shaped (rows, columns) or (bands, rows, columns). One
            that has no file of its own is saved in `out_dir`.
        moving: The image to register, in any of the same forms.
        out_dir: The folder for `solution.json`, `tiepoints.csv`, `tiepoints.geojson`, `registered.tif` and
            `report.html`, and for a product's bands on other grids, such as `registered_20m.tif`.
            It is made if need be. The solution is written last, so it marks a finished run.
        preset: A named set of settings: "fast", "thorough", "exhaustive", "same-grid", "hyperion-landsat" or "paper".
        config_file: A TOML file of settings, which override the preset's.
        check_points: A file of your own points, in the formats of `gcps`. They take no part in the fit, and the
            solution gives their errors.
        resampling: "nearest", "bilinear", "cubic" or "lanczos". By default cubic, and nearest for classes.
        like: A raster whose exact grid the registered images take. By default they are aligned with the reference.
        co: GDAL's creation options. `{"driver": "COG"}` gives a cloud-optimised file.
        overwrite: Replace earlier outputs, once the new ones are whole. If the run fails or is refused, they stay.
        threads: How many threads to use; by default one for each core. The result does not depend on it.
        progress: Called with what is being done, the tasks done, and the tasks in all.
        **settings: Those below, which override the config file. Where `ref_` can go in front of a name, that sets the
            same for the reference.

    Keyword Args:
        bidx (int): The one band to match, from 1; also `ref_bidx`. By default all that help are matched together.
        wavelength (float): The band to match, in nanometres; also `ref_wavelength`.
        nodata (float): The fill value, or NaN for none; also `ref_nodata`. By default it is found.
        kind (str): What the values are; also `ref_kind`. "plain", "radar" (power or amplitude), "radar-db" or
            "heights". By default, "auto", it comes from the metadata, or else is tried and kept if it matches better.
        sun_azimuth (float): Of the sun that heights are shaded by, in degrees clockwise from north. With
            `sun_elevation`, it comes from the other image's metadata, or is estimated.
        mask (path): A raster that is not zero where pixels are to be left out, or polygons; also `ref_mask`.
        mask_values (list): The values of the mask that mean "leave out"; also `ref_mask_values`.
        invert_mask (bool): Whether the mask shows what to use; also `invert_ref_mask`. False.
        quality_mask (bool): Whether to leave out what a product's own cloud band flags. True.
        max_error (float): The largest expected error to accept, in reference pixels, over all the ground and in
            every band. By default it is half a pixel of the coarser image, over the still ground.
        moving_ground (str): "auto" (the default) counts ground that lies apart from the mapping, such as ice or a
            slipped block, in the error. "ignore" registers on still ground, and gives the error of that alone.
            "follow" also measures the motion, as `track` does, and takes it out.
        stable (path): A mask on the reference of ground that is known to be still. Only that is registered on, less
            any part that proves to move.
        each_band (bool): By default, None, every band is measured, and one that lies apart gets its own mapping. True
            gives each band its own, and with False they all follow the one that was matched.
        model (str): "auto" (the default), "shift", "similarity", "affine", "homography", "polynomial" or "local".
        search_px (float): How far off the header may be, in pixels of the coarser image. 400.
        gcps (path): Your own control points to start from, as CSV or as QGIS's `.points`.
        features (str): The coarse stage's key points: "sift" (the default), "orb" or "surf".
        dem (path or list): Heights in metres, to correct a raw image's relief displacement. An image with RPCs is
            orthorectified through them. For any other, the direction in which heights lean it is fitted.
        look_angle (float): Of a raw push-broom, in degrees, positive looking east. From metadata, or estimated.
        altitude_km (float): Of the raw image's orbit. 705.
        raw (str): Which image is raw, "moving" or "reference", if its file does not show it.
        destripe (bool): Whether to remove a raw image's column stripes for matching. True.
        estimator (str): "mlfbm" (the default), or another `method` of `match_fragment`.
        try_edges (bool): Whether to try "edges" too where "mlfbm" finds little, as between unlike sensors. True.
        max_fragments (int): About how many fragments to match at most. 2500.
        fragment_px (int): The side of a fragment, 15. `ref_fragment_px` is that of the reference around it.
        fragment_fit (str): "shift" (the default), or "rst" to free each fragment's rotation and scale too.
        starts (str): "screened" (the default), or the paper's "nine".
        blur_px (float): The sensor's blur, in its own pixels; also `ref_blur_px`. 1.6; 0 is the paper's model.
        measure_blur (bool): Whether to find the true resolution from the image; also `measure_ref_blur`. True,
            unless that image's blur is set.
        noise (tuple): (a, b), for a noise variance of a² + value·b²; also `ref_noise`. By default it is estimated.
        seed (int): Of the random draws. 0.

    Returns:
        The solution. Its `accuracy.model_rms_px` is the expected RMS error in reference pixels, its `warnings` say
        what to know before relying on it, and its `to_reference` maps coordinates.

    Raises:
        InputError: An input or an option cannot be used.
        OutputError: An output cannot be written, or exists and `overwrite` is false.
        RegistrationError: No registration can be trusted, or none is within `max_error`. The report shows why,
            and `refused.json` and `refused-points.csv` keep the best attempt.

    Examples:
        >>> solution = fbmreg.register("landsat.tif", "sentinel.tif", "result", max_error=0.1)
        >>> col, row = solution.to_reference(100.5, 200.5)
    """
    path = Path(out_dir, "solution.json")
    with (
        exclusive(Path(out_dir)),
        opened_inputs(path, reference, moving, settings, config_file, preset, overwrite) as (scenes, chosen),
        working(threads, progress) as workers,
    ):
        with reading_ahead(scenes, workers):
            from fbmreg.pipeline.check_points import Survey
            from fbmreg.workflows.apply import Request
            from fbmreg.workflows.register_scenes import register_scenes
        request = Request.of(
            scenes.moving.source, scenes.moving.raster, resampling, like, chosen.nodata, co, chosen.kind
        )
        others = names_behind(reference, moving, config_file, like, check_points)
        survey = Survey.read(check_points, scenes)
        return register_scenes(scenes, chosen, request, Path(out_dir), others, overwrite, workers, survey=survey)
