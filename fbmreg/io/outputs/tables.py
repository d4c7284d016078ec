"""The tie points as CSV and as GeoJSON."""

from __future__ import annotations

import csv
import io
import json
from pathlib import Path

import numpy as np

from fbmreg.geometry.mapping import Mapping
from fbmreg.io.outputs.atomic import write_text
from fbmreg.records.stages import SolutionRecord
from fbmreg.records.table import TiePoint


def table_paths(solution_path: Path) -> tuple[Path, Path]:
    """Two solutions in one folder keep their own tables."""
    prefix = "" if solution_path.stem == "solution" else f"{solution_path.stem}."
    return solution_path.with_name(f"{prefix}tiepoints.csv"), solution_path.with_name(f"{prefix}tiepoints.geojson")


def _write_csv(path: Path, solution: SolutionRecord) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(TiePoint.model_fields), lineterminator="\n")
    writer.writeheader()
    writer.writerows(point.model_dump(mode="json") for point in solution.tiepoints)
    write_text(path, text.getvalue())


def _write_geojson(path: Path, solution: SolutionRecord, positions: np.ndarray) -> None:
    """`positions` are the tie points' reference pixels. Without a CRS on the Earth, features get no geometry."""
    lon_lat = solution.reference.grid.to_lon_lat(positions)
    coordinates = np.full_like(positions, np.nan) if lon_lat is None else lon_lat.round(8)
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": position.tolist()} if np.isfinite(position).all() else None,
            "properties": point.model_dump(mode="json"),
        }
        for point, position in zip(solution.tiepoints, coordinates.T, strict=True)
    ]
    write_text(path, json.dumps({"type": "FeatureCollection", "features": features}) + "\n")


def write_tables(solution_path: Path, solution: SolutionRecord, mapping: Mapping) -> None:
    csv_path, geojson_path = table_paths(solution_path)
    _write_csv(csv_path, solution)
    moving = np.array([(point.mov_col, point.mov_row) for point in solution.tiepoints]).T
    _write_geojson(geojson_path, solution, mapping.forward(moving))
