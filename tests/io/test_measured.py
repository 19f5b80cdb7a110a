"""Files that scanners and other programs wrote."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import tomomotion as tm
from tomomotion.io import FileError, read_geometry, read_scan, read_volume

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RTK_BALLS = [((30, 10, -20), 10, 1), ((-25, -20, 15), 7, 2), ((0, 25, 35), 5, 3)]


def triangulate(geometry, pixels):
    """The ``(x, y, z)`` point whose shadows lie nearest to these ``(row, column)`` indices."""
    P = geometry.to_matrices().numpy()
    rows = (P[:, :2] - np.asarray(pixels)[:, ::-1, None] * P[:, 2:]).reshape(-1, 4)
    return np.linalg.lstsq(rows[:, :3], -rows[:, 3], rcond=None)[0]


def test_diamond_is_the_same_as_tiff_and_as_nxtomo(data_dir):
    tiff, nexus = (read_scan(data_dir / "diamond" / n, verify=True) for n in ("tiff", "scan.nx"))
    assert np.array_equal(tiff.projections[:], nexus.projections[:])
    assert np.isfinite(tiff.projections[:]).all()
    assert torch.allclose(tiff.geometry.vectors, nexus.geometry.vectors, atol=1e-5)
    assert 79.5 + tiff.values["measured_offset"].value == pytest.approx(85.83, abs=0.3)


def test_the_cylinder_shows_its_direction_and_its_air(data_dir):
    options = {"source_to_axis": 308.7, "source_to_detector": 457.7, "pixel_size": 0.7405}
    scan = read_scan(
        data_dir / "cylinder.tif", angles="0:359", axis="horizontal", verify=True, **options
    )
    assert scan.values["direction"].value == "contradicted"
    assert scan.values["air"].value == pytest.approx(49_000, rel=0.03)


def test_the_needle_has_its_angles_pixels_and_background(data_dir, tmp_path):
    (tmp_path / "alone.mrc").symlink_to(data_dir / "needle.mrc")
    for path in (data_dir / "needle.mrc", tmp_path / "alone.mrc"):
        values = read_scan(path).values
        assert np.allclose(np.degrees(values["angles"].value), np.arange(-76, 77, 2))
        assert values["pixel_size"].value == (33.6, 33.6)
        assert values["air"].value == pytest.approx(-31_886, abs=5)


def ball_errors(scan, geometry):
    """The pixels between the centres of the balls' lone shadows and their reprojections."""
    coarse = scan.binned(16)
    x = ndimage.gaussian_filter(tm.fdk(coarse.operator(), coarse.projections), 2)
    peaks = np.argwhere(x == ndimage.maximum_filter(x, 9))
    peaks = peaks[np.argsort(x[tuple(peaks.T)])[-6:]]
    balls = (peaks - (np.array(x.shape) - 1) / 2) @ coarse.volume.basis[0].numpy()
    guesses = scan.geometry.project_point(balls).numpy() + 999.5
    seen = np.full(guesses.shape, np.nan)
    for view, guess in enumerate(guesses):
        labels = ndimage.label(scan.projections[:, view] > 0.1)[0]
        own = labels[tuple(guess.round().astype(int).T)]
        for ball in np.flatnonzero(np.bincount(own)[own] == 1):
            seen[view, ball] = np.argwhere(labels == own[ball]).mean(0)
    errors = []
    for centres in seen.swapaxes(0, 1):
        views = np.flatnonzero(np.isfinite(centres[:, 0])).tolist()
        point = triangulate(geometry[views], centres[views])[::-1].copy()
        errors += list(geometry[views].project_point(point).numpy() + 999.5 - centres[views])
    return np.linalg.norm(errors, axis=1)


def test_nikons_balls_reproject_within_a_pixel(data_dir):
    scan = read_scan(data_dir / "nikon-balls")
    errors = ball_errors(scan, scan.geometry)
    assert len(errors) > 50
    assert np.sqrt(np.mean(errors**2)) < 1


def test_the_dicom_ball_is_where_pylinac_finds_it(data_dir):
    """pylinac measures from the centre of the radiation field, and gives the shift back to it."""
    scan, balls, fields = read_scan(data_dir / "dicom/lat3mm"), [], []
    for image in np.exp(-scan.projections[560:720, :, 560:720]).swapaxes(0, 1):
        lit = image > 0.75 * image.max()
        balls.append(np.argwhere(ndimage.binary_fill_holes(lit) & ~lit).mean(0) + 560)
        fields.append(np.argwhere(ndimage.binary_fill_holes(image > image.max() / 2)).mean(0) + 560)
    ball, field = (triangulate(scan.geometry, centres) for centres in (balls, fields))
    assert np.linalg.norm(field - ball - (-3.6, 0.5, 0.6)) < 0.3
    assert np.abs(-ball - (-3.6, 0.5, 0.6)).max() < 0.3


def test_a_portal_image_without_a_preamble_is_read_and_inverted(data_dir):
    y = read_scan(data_dir / "dicom/no-preamble.dcm").projections[:, 0]
    assert y[0, 0] > y[192, 254] > y[192, 244] + 0.1  # outside the field, in the ball, beside it


def test_rtks_balls_come_out_in_their_places(data_dir):
    scan = read_scan(data_dir / "headers/rtk/written_nine_parameters.xml")
    x = tm.fdk(scan.operator(), scan.projections)
    indices = np.moveaxis(np.indices(x.shape), 0, -1) - (np.array(x.shape) - 1) / 2
    places = (indices @ scan.volume.basis[0].numpy() + scan.volume.center.numpy())[..., ::-1]
    for center, radius, density in RTK_BALLS:
        distance = np.linalg.norm(places - center, axis=-1)
        assert x[distance < radius - 2].mean() == pytest.approx(density, rel=0.05)
        near = distance < radius + 4
        assert np.linalg.norm(np.average(places[near], 0, x[near]) - center) < 0.2


@pytest.mark.parametrize(
    ("pattern", "views", "shape", "near", "far", "pixel", "arc"),
    [
        ("nikon/Lego*/*_1.xtekct", 1571, (1000, 1000), 33.97571, 679.5143, 0.4, -361.03),
        ("nikon/Lego*/*_01.xtekct", 1571, (1000, 1000), 33.97571, 679.5143, 0.4, -361.03),
        ("nikon/balls7", 513, (1000, 1000), 69.96471, 917.5093, 0.4, -360.02),
        ("nikon/cube", 257, (2000, 2000), 90.73981, 867.5092, 0.2, -360),
        ("bruker/skyscan_1173", 1200, (2240, 2240), 197.738, 364, 0.0494166, 239.8),
        ("bruker/*/DRP_P21_3", 471, (896, 1075), 200.709, 270.98833, 0.02673, 188),
        ("bruker/*/*/*_Rec", 471, (896, 1075), 200.709, 270.98833, 0.02673, 188),
        ("waygate", 1301, (2024, 2014), 41.52975, 807.13535, 0.2, 360),
    ],
)
def test_the_vendors_headers(data_dir, pattern, views, shape, near, far, pixel, arc):
    geometry = read_geometry(data_dir / "headers" / pattern)
    source, center, _, u = geometry.vectors.numpy().swapaxes(0, 1)
    assert (len(geometry), geometry.det_shape) == (views, shape)
    lengths = np.linalg.norm([source[0, 1:], (center - source)[0, 1:], u[0, 1:]], axis=1)
    assert np.allclose(lengths, [near, far, pixel], rtol=1e-5)
    angles = np.degrees(np.unwrap(np.arctan2(u[:, 1], u[:, 2])))
    assert angles[-1] - angles[0] == pytest.approx(arc, abs=0.01)
    with pytest.raises(FileNotFoundError, match="no TIFF or PNG images"):
        read_scan(data_dir / "headers" / pattern)


def test_the_other_headers(data_dir, tmp_path):
    folder = data_dir / "headers"
    scan = read_scan(folder / "hdf5/k11-18014.nxs")
    assert scan.projections.shape == (22, 3001, 26)
    assert np.degrees(np.ptp(scan.values["angles"].value)) == pytest.approx(180, abs=0.01)
    with pytest.raises(FileError, match=r"links to .*pco1-24888\.hdf"):
        read_scan(folder / "hdf5/24888.nxs")
    with pytest.raises(FileError, match="lacks /exchange/theta"):
        read_scan(folder / "hdf5/meta_mock.h5")
    scan = read_scan(folder / "hdf5/meta_mock.h5", angles="0:180")
    assert np.allclose(scan.projections[:], np.log(2))

    tm.io.write_geometry(tmp_path / "a.xf", read_geometry(folder / "imod/TS_001.xf", shape=512))
    assert np.allclose(
        np.loadtxt(tmp_path / "a.xf"), np.loadtxt(folder / "imod/TS_001.xf"), atol=2e-3
    )
    curved = read_geometry(folder / "rtk/docs_example.xml", shape=(384, 512), pixel_size=0.8)
    assert curved.det_radius.tolist() == [1536, 1536]
    assert np.allclose(curved.src_pos[0], (32.2354, 0, -999.4803))
    table = read_geometry(data_dir / "projtable.txt", shape=(150, 200), pixel_size=1)
    assert np.allclose(table.src_pos[0], (0, 0, 600))
    assert np.allclose(table.project_point((0, 0, 0)), 0.5)


def test_the_head_has_its_spacing_and_hounsfield_units(data_dir):
    file = read_volume(data_dir / "head.nii.gz")
    assert file.data.shape == (108, 256, 256)
    assert file.data.min() <= -1000
    assert np.allclose(file.volume.basis[0], np.diag([1.5, 0.957, 0.957]), atol=1e-4)
