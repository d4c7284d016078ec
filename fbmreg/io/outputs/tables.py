"""The tie points as CSV and as GeoJSON."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fbmreg.io.outputs.atomic import write_text
from fbmreg.records.table import COLUMNS, Table, json_form


def table_paths(solution_path: Path) -> tuple[Path, Path]:
    """Two solutions in one folder keep their own tables."""
    prefix = "" if solution_path.stem == "solution" else f"{solution_path.stem}."
    return solution_path.with_name(f"{prefix}tiepoints.csv"), solution_path.with_name(f"{prefix}tiepoints.geojson")


def _csv(table: Table) -> Iterator[str]:
    yield ",".join(COLUMNS) + "\n"
    yield from map("".join, table.lines(",".join(["%s"] * len(COLUMNS)) + "\n", ""))


def _geojson(table: Table, lon_lat: np.ndarray | None) -> Iterator[str]:
    """Without a CRS on the Earth, features get no geometry."""
    coordinates = np.full_like(table.moving, np.nan) if lon_lat is None else lon_lat.round(8)
    points = [
        f'{{"type": "Point", "coordinates": [{lon}, {lat}]}}' if math.isfinite(lon + lat) else "null"
        for lon, lat in zip(*coordinates.tolist(), strict=True)
    ]
    feature = '{"type": "Feature", "geometry": %s, "properties": ' + json_form(" ") + "}"
    yield '{"type": "FeatureCollection", "features": ['
    for number, lines in enumerate(table.lines(feature, "null", points)):
        yield ", " * bool(number) + ", ".join(lines)
    yield "]}\n"


def write_csv(path: Path, table: Table) -> None:
    write_text(path, _csv(table))


def write_tables(solution_path: Path, table: Table, lon_lat: np.ndarray | None) -> None:
    """`lon_lat` is (2, rows): where each fragment was registered to, if that is on the Earth."""
    csv_path, geojson_path = table_paths(solution_path)
    write_csv(csv_path, table)
    write_text(geojson_path, _geojson(table, lon_lat))
