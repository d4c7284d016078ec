"""The tie points as CSV and as GeoJSON."""

import csv
import math
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.transforms import pixel_size
from fbmreg.io.limits import MOST_STAGE_BYTES
from fbmreg.io.outputs.atomic import write_text
from fbmreg.io.text import read_text
from fbmreg.records.table import COLUMNS, Table, TiePoint, json_form

_PIXEL_DECIMALS = 4


def table_paths(solution_path: Path) -> tuple[Path, Path]:
    """Two solutions in one folder keep their own tables."""
    prefix = "" if solution_path.stem == "solution" else f"{solution_path.stem}."
    return solution_path.with_name(f"{prefix}tiepoints.csv"), solution_path.with_name(f"{prefix}tiepoints.geojson")


def map_columns(grid: Grid, pixels: np.ndarray) -> dict[str, np.ndarray]:
    """Pixels (2, n) as `x` and `y` in a grid's CRS, and as `lon` and `lat`. NaN where the grid has no such."""
    unknown = np.full(pixels.shape, np.nan)
    lon_lat = grid.to_lon_lat(pixels)
    x, y = unknown
    if grid.is_placed:
        x, y = grid.on_map(pixels).round(
            _PIXEL_DECIMALS - math.floor(math.log10(pixel_size(grid.to_map(), grid.box.middle)))
        )
    lon, lat = unknown if lon_lat is None else lon_lat.round(8)
    return {"x": x, "y": y, "lon": lon, "lat": lat}


def as_cells(values: np.ndarray) -> list[str]:
    """Numbers for a CSV file, in which one that is not known is empty."""
    return [str(value) if math.isfinite(value) else "" for value in values.tolist()]


def _csv(table: Table, further: Mapping[str, np.ndarray]) -> Iterator[str]:
    names = [*COLUMNS, *further]
    yield ",".join(names) + "\n"
    yield from map(
        "".join, table.lines(",".join(["%s"] * len(names)) + "\n", "", after=list(map(as_cells, further.values())))
    )


def _geojson(table: Table, lon: np.ndarray, lat: np.ndarray) -> Iterator[str]:
    """Without a CRS on the Earth, features get no geometry."""
    points = [
        f'{{"type": "Point", "coordinates": [{x}, {y}]}}' if math.isfinite(x + y) else "null"
        for x, y in zip(lon.tolist(), lat.tolist(), strict=True)
    ]
    feature = '{"type": "Feature", "geometry": %s, "properties": ' + json_form(" ") + "}"
    yield '{"type": "FeatureCollection", "features": ['
    for number, lines in enumerate(table.lines(feature, "null", before=[points])):
        yield ", " * bool(number) + ", ".join(lines)
    yield "]}\n"


def write_csv(path: Path, table: Table) -> None:
    """Without map coordinates, as of a refused run, which has registered nothing."""
    write_text(path, _csv(table, {}))


def read_csv(path: Path) -> Table:
    """The inverse of `write_csv`."""
    rows = csv.DictReader(read_text(path, MOST_STAGE_BYTES).splitlines())
    try:
        return Table.of_rows(
            [TiePoint.model_validate({name: row.get(name) or None for name in COLUMNS}) for row in rows]
        )
    except (ValueError, csv.Error):
        raise InputError(f"{path}: is damaged on line {rows.line_num}; remove it") from None


def write_tables(solution_path: Path, table: Table, reference: Grid, registered: np.ndarray) -> None:
    """`registered` is (2, rows): the reference pixel that each fragment was registered to."""
    places = map_columns(reference, registered)
    csv_path, geojson_path = table_paths(solution_path)
    write_text(csv_path, _csv(table, places))
    write_text(geojson_path, _geojson(table, places["lon"], places["lat"]))
