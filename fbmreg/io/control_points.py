"""Lists of control points: the user's own, and the `.points` files of QGIS's georeferencer.

The georeferencer turns a source position into a pixel by the origin and the two pixel sizes of the raster's transform,
leaving out any rotation. Without a transform it takes (column, −row). We write what it will warp rightly. But it draws
a raster where GDAL places it, so a position that was clicked on a rotated raster, or on one with control points, is in
true map coordinates.
"""

import csv
import math
import re
from pathlib import Path

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError, ProjError

from fbmreg.errors import InputError
from fbmreg.geometry.grid import Grid, reproject
from fbmreg.geometry.transforms import Polynomial
from fbmreg.io.limits import MOST_LIST_BYTES
from fbmreg.io.outputs.atomic import write_text
from fbmreg.io.text import read_text

_MOST_TITLES = 20  # lines before the names of the columns
_REMARK = re.compile(r"[\s,;]*$|\s*#(?!N/A|[A-Z/0]+[!?])")  # blank or a comment, and not a spreadsheet's #VALUE!
_FARTHEST = 10  # sides of the reference that a point may lie outside it
# The columns of a moving and a reference position, in lower case.
_MOVING = (("mov_col", "mov_row"), ("col", "row"), ("sourcex", "sourcey"), ("pixelx", "pixely"))
_REFERENCE = (("ref_col", "ref_row"), ("x", "y"), ("mapx", "mapy"), ("lon", "lat"))
_QGIS_SOURCES = _MOVING[2:]


def write_qgis_points(path: Path, pixels: np.ndarray, positions: np.ndarray, source: Grid, crs: str | None) -> None:
    lines = [f"#CRS: {CRS(crs).to_wkt()}"] if crs else []
    frame, names = _qgis_frame(source), "mapX,mapY,sourceX,sourceY,enable,dX,dY,residual"
    if not np.linalg.cond(frame.coefficients[:, 1:]) < 1e6:
        raise InputError(f"{path}: QGIS cannot take points for a raster turned by a right angle; export with -f gcps")
    columns = [positions, frame(pixels), np.broadcast_to([[1], [0], [0], [0]], (4, pixels.shape[1]))]
    if not np.array_equal(frame.coefficients, as_qgis_sees(source).coefficients):
        names, columns = f"{names},mov_col,mov_row", [*columns, pixels]  # for --gcps; QGIS passes over them
    lines += [names, *(",".join(f"{value:.14g}" for value in row) for row in np.concatenate(columns).T)]
    write_text(path, "\n".join(lines) + "\n")


def as_qgis_sees(grid: Grid) -> Polynomial:
    """Pixels to the coordinates that QGIS shows for a raster."""
    return grid.to_map() if grid.is_placed else _qgis_frame(grid)


def read_control_points(
    path: Path, moving: Grid, reference: Grid, must_be_exact: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The same places in pixels of the moving image and of the reference.

    A raw reference puts map coordinates only roughly on its pixels, which is an error if they `must_be_exact`.
    """
    text = read_text(path, MOST_LIST_BYTES)
    numbers, names, lines = _table(path, text)
    ours, theirs = numbers[:2], numbers[2:]
    if names[0] in _QGIS_SOURCES:
        clicked = as_qgis_sees(moving).inverse(ours)
        is_bare = moving.transform is None and not moving.box.grown(1).holds(clicked).all()
        ours = _qgis_frame(moving).inverse(ours) if is_bare else clicked
    if names[1] != _REFERENCE[0]:
        if must_be_exact and reference.gcps is not None:
            raise InputError(f"{path}: holds map coordinates, and the reference is raw; give ref_col and ref_row")
        stated = re.search(r"^#\s*CRS:[ \t]*(\S.*)$", text, re.IGNORECASE | re.MULTILINE)
        crs = "EPSG:4326" if names[1] == ("lon", "lat") else stated[1].strip() if stated else None
        theirs = _into(path, reference, theirs, crs, names[1])
    near = reference.box.grown(_FARTHEST * max(*reference.box.shape, *moving.box.shape))
    for role, inside in (("moving image", moving.box.grown(1).holds(ours)), ("reference", near.holds(theirs))):
        if not inside.all():
            line = lines[int(inside.argmin())]
            raise InputError(f"{path}: the point on line {line} lies outside the {role}; check its columns and units")
    return ours, theirs


def _qgis_frame(grid: Grid) -> Polynomial:
    a, _, c, _, e, f = grid.transform or (1, 0, 0, 0, -1, 0)
    return Polynomial.affine(np.array([[a, 0, c], [0, e, f]]))


def _into(path: Path, reference: Grid, positions: np.ndarray, crs: str | None, names: tuple[str, str]) -> np.ndarray:
    if (not reference.is_placed and (names != ("mapx", "mapy"))) or (names == ("lon", "lat") and not reference.crs):
        raise InputError(f"{path}: holds map coordinates, and the reference has none; give ref_col and ref_row")
    try:
        x, y = reproject(positions, crs, reference.crs)
    except (CRSError, ProjError):
        raise InputError(f"{path}: its #CRS line cannot be converted to the reference's CRS; correct it") from None
    to_map = _qgis_frame(reference)
    return reference.from_map(np.array([x, y])) if reference.is_placed else to_map.inverse(np.array([x, y]))


def _table(path: Path, text: str) -> tuple[np.ndarray, list[tuple[str, str]], list[int]]:
    """Four rows of numbers, the names of their two pairs, and the line that each point is on."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if not _REMARK.match(line)]
    for first, (number, line) in enumerate(lines[:_MOST_TITLES], 1):  # noqa: B007
        separator = next((each for each in ";\t," if each in line), None)
        header = [re.sub(r"[ -]", "_", name.lower()) for name in _cells(path, number, line, separator)]
        present = ([pair for pair in kinds if {*pair} <= {*header}] for kinds in (_MOVING, _REFERENCE))
        names = [pairs[0] for pairs in present if pairs]
        if len(names) == 2:
            break
    else:
        raise InputError(
            f"{path}: does not name the columns; start with a line of mov_col,mov_row and then ref_col,ref_row "
            "or x,y or lon,lat"
        )
    if twice := [name for pair in names for name in pair if header.count(name) > 1]:
        raise InputError(f"{path}: has two columns named {twice[0]}; remove one")
    points, used = [], []
    for number, line in lines[first:]:
        cells = _cells(path, number, line, separator)
        if any(cells[len(header) :]):
            raise InputError(f"{path}: line {number} has more values than there are columns; check its separators")
        row = dict(zip(header, cells, strict=False))
        if row.get("enable", "1").lower() not in ("0", "false") and row.get("status", "inlier").lower() == "inlier":
            points.append([_number(path, number, row.get(name, ""), name) for pair in names for name in pair])
            used.append(number)
    if not points:
        raise InputError(f"{path}: holds no usable points; give at least one")
    return np.array(points).T, names, used


def _cells(path: Path, number: int, line: str, separator: str | None) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if separator else line.split()
    except csv.Error as error:
        raise InputError(f"{path}: line {number} cannot be read ({error}); correct it") from None
    # Where commas do not part the columns, they are decimal marks.
    return [cell.strip() if separator == "," else cell.strip().replace(",", ".") for cell in cells]


def _number(path: Path, line: int, cell: str, name: str) -> float:
    try:
        value = float(cell)
    except ValueError:
        value = math.nan
    if not abs(value) < 1e15:
        raise InputError(f"{path}: line {line} has {cell[:40]!r} for {name}; give a number")
    return value
