import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Transformer
from rasterio import Affine

import fbmreg
from fbmreg.coarse_stage.guide import through_points
from fbmreg.geometry.grid import Grid
from fbmreg.geometry.transforms import Polynomial
from fbmreg.io.control_points import read_control_points
from tests.support.pairs import BOX, CRS, GRID, SHIFTED, make_pair, read, run, write

PLACED = Grid(width=BOX.right, height=BOX.bottom, crs=CRS, transform=GRID[:6])
LON, LAT = Transformer.from_crs(CRS, "EPSG:4326", always_xy=True).transform(400_900, 4_998_785)
LISTS = [
    "mov_col,mov_row,ref_col,ref_row\n10,20,30,40.5\n",
    "# picked by eye\n\nCol ; Row ; X ; Y ; note\n10;20;400900;4998785,0;a road\n",
    f"lat\tlon\tcol\trow\n{LAT}\t{LON}\t10\t20",
    "sep=;\nMy points\nMov Col;Mov Row;Ref Col;Ref Row\n10;20;30;40.5\n",
    "col row  ref_col ref_row\n 10  20 30 40.5\n",
    "mov_col,mov_row,ref_col,ref_row,status\n1,2,,,no_texture\n10,20,30,40.5,inlier\n3,4,5,6,outlier\n",
    f"#CRS: EPSG:4326\nmapX,mapY,sourceX,sourceY,enable\n{LON},{LAT},400300,4999400,1\n0,0,0,0,0\n",
]


@pytest.mark.parametrize("text", LISTS)
@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8-sig", "\n"), ("utf-16", "\r\n")])
def test_every_way_to_list_a_point(tmp_path, text, encoding, line_end):
    (tmp_path / "points").write_text(text, encoding, newline=line_end)
    found = read_control_points(tmp_path / "points", PLACED, PLACED)
    np.testing.assert_allclose(np.ravel(found), [10, 20, 30, 40.5], atol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "does not name the columns"),
        ("10,20,30,40\n", "does not name the columns"),
        ("col,row,x,y\n", "no usable points"),
        ("col,row,x,y,x\n1,2,3,4,5\n", "two columns named x"),
        ("col,row,x,y\n1,2,nan,4\n", "line 2 has 'nan' for x"),
        ("col,row,x,y\n#VALUE!,2,3,4\n", "line 2 has '#VALUE!' for col"),
        ("col,row,x,y\n\n1,2,3\n", "line 3 has '' for y"),
        ("col,row,ref_col,ref_row\n1,5,2,5,3,5,4,5\n", "more values"),
        ("col,row,x,y\n1,2,13.7,45.1\n", "line 2 lies outside the reference"),
        ("col,row,x,y\n1,-20,400000,5000000\n", "outside the moving image"),
        ("#CRS: nowhere\ncol,row,x,y\n1,2,3,4\n", "#CRS line"),
    ],
)
def test_a_bad_list_names_its_fault(tmp_path, text, message):
    (tmp_path / "points").write_text(text)
    with pytest.raises(fbmreg.InputError, match=message):
        read_control_points(tmp_path / "points", PLACED, PLACED)


@given(st.sampled_from(LISTS), st.integers(0, 90), st.integers(0, 9), st.binary(max_size=6))
def test_a_damaged_list_gives_finite_points_or_our_own_error(tmp_path_factory, text, at, lost, junk):
    path = tmp_path_factory.getbasetemp() / "damaged.points"
    path.write_bytes(text.encode()[:at] + junk + text.encode()[at + lost :])
    try:
        assert np.isfinite(read_control_points(path, PLACED, PLACED)).all()
    except fbmreg.InputError as error:
        assert str(error).startswith(str(path))


def test_a_mistyped_point_is_outvoted():
    source = BOX.lattice(3).reshape(2, -1)
    target = 3 * source[::-1] + 7
    target[0, 4] += 200
    np.testing.assert_allclose(through_points(source, target)(source), 3 * source[::-1] + 7, atol=1e-6)


def test_one_point_finds_an_image_whose_header_is_far_off(tmp_path):
    pair = make_pair(tmp_path, SHIFTED, header={"transform": GRID @ Affine.translation(5000, -3000)})
    assert run("register", pair.reference, pair.moving, "-o", tmp_path).exit_code == 3
    (tmp_path / "one.csv").write_text("mov_col,mov_row,ref_col,ref_row\n100,100,106,95\n")
    solution = fbmreg.register(pair.reference, pair.moving, tmp_path, gcps=tmp_path / "one.csv")
    assert (solution.coarse.method, solution.fit.model) == ("control points", "shift")
    assert solution.header_error.shift_px == pytest.approx((-4996.7, 2997.75), abs=0.02)
    assert pair.error(solution) < 0.015


def test_three_points_find_a_mirrored_image_with_no_header(pair, tmp_path):
    mirrored = write(tmp_path / "mirrored.tif", read(pair.moving)[:, ::-1], crs=None, transform=None)
    moving = np.array([[50.0, 230, 140], [60, 70, 200]])
    truth = pair.truth(np.array([BOX.right - moving[0], moving[1]]))
    picked = truth + np.array([[2, -1, 0], [-2, 1, 2]])
    np.savetxt(tmp_path / "a.txt", np.concatenate([moving, picked]).T, header="col row ref_col ref_row", comments="")
    mapping = fbmreg.register(pair.reference, mirrored, tmp_path, gcps=tmp_path / "a.txt").mapping.build()
    np.testing.assert_allclose(mapping.forward(moving), truth, atol=0.03)


def test_points_that_were_clicked_on_a_raster_with_control_points_are_in_its_map(tmp_path):
    gcps = [(*pixel, *(GRID @ pixel)) for pixel in ((0, 0), (200, 0), (0, 200))]
    moving = Grid(width=BOX.right, height=BOX.bottom, crs=CRS, gcps=gcps)
    for source in ("400300,4999400", "10,-20"):
        (tmp_path / "a.points").write_text(f"mapX,mapY,sourceX,sourceY\n400900,4998785,{source}")
        np.testing.assert_allclose(read_control_points(tmp_path / "a.points", moving, PLACED)[0], [[10], [20]])


def test_the_guide_may_be_followed_by_a_quadratic():
    guide, points = Polynomial.affine(np.array([[0.9, 0.3, 40], [-0.3, 0.9, -7]])), BOX.lattice(7)
    quadratic = Polynomial.through(points, points + 1e-4 * points[::-1] ** 2, 2)
    np.testing.assert_allclose(guide.then(quadratic)(points), quadratic(guide(points)), atol=1e-8)
