import hashlib

import numpy as np
import pytest
import tifffile
from PIL import Image
from scanner_files import AIR, COLUMNS, CONE, ROWS, chords, counts, explained, write_series

import tomomotion as tm
from tomomotion.io import FileError, read_scan

DEGREES = np.arange(60) * 6.0
ANGLES = np.radians(DEGREES)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    path = tmp_path_factory.mktemp("stack") / "stack.tif"
    tifffile.imwrite(path, counts(DEGREES))
    return path


@pytest.fixture
def folder(tmp_path):
    """Unpadded numbers, mixed case, brackets, uneven flats, and one dead pixel."""
    folder = tmp_path / "my scan [2]"
    rng = np.random.default_rng(0)
    dark, gain = rng.integers(90, 110, (ROWS, COLUMNS)), rng.uniform(0.8, 1.2, (ROWS, COLUMNS))
    gain[0, 3] = 0
    write_series(folder, "View{}.TIF", (counts(DEGREES) * gain + dark).round().astype("u2"))
    flats = [(AIR * gain * each + dark).round().astype("u2") for each in (0.95, 1.05)]
    write_series(folder / "Flats", "image_{}.tif", flats)
    write_series(folder, "dark_{}.tif", [dark.astype("u2")])
    np.savetxt(folder / "Angles.txt", DEGREES)
    tm.io.write_volume(folder / "earlier result.mrc", np.ones((2, 2, 2)))
    return folder


def test_a_folder_gives_line_integrals_and_is_left_unchanged(folder):
    def digest():
        files = sorted(path for path in folder.rglob("*") if path.is_file())
        return [(path, hashlib.sha1(path.read_bytes()).digest()) for path in files]

    before, scan = digest(), read_scan(folder, **CONE)
    assert np.abs(np.asarray(scan.projections) - chords(DEGREES).swapaxes(0, 1)).max() < 1e-3
    assert explained(scan) < 1e-3
    assert scan.values["bad_pixels"].value == 1
    assert "Angles.txt" in scan.values["angles"].source
    assert "dark_0.tif" in str(scan)
    assert digest() == before


def test_patterns_lists_and_arrays_give_the_same(folder):
    expected = read_scan(folder).projections[:]
    flats = [tifffile.imread(path) for path in (folder / "Flats").iterdir()]
    for scan in (
        read_scan(folder / "view*.tif", folder / "Flats", folder / "dark*", ANGLES),
        read_scan(
            [folder / f"View{index}.TIF" for index in range(60)],
            flats=np.stack(flats),
            darks=str(folder / "dark_0.tif"),
            angles="0:354",
        ),
    ):
        assert np.array_equal(scan.projections[:], expected)
        assert np.allclose(scan.values["angles"].value, ANGLES)


def test_flats_and_darks_are_not_taken_for_views_or_passed_over_in_silence(folder):
    with pytest.warns(UserWarning, match=r"dark_0\.tif may be darks"):
        read_scan(folder / "View*")
    write_series(folder, "empty{}.tif", np.full((2, ROWS, COLUMNS), AIR, "u2"))
    for path in (folder, folder / "*.tif"):
        scan = read_scan(path, flats=folder / "empty*", darks=folder / "dark_0.tif")
        assert len(scan.geometry) == 60


def test_the_scan_reconstructs_to_its_attenuation(stack):
    scan = read_scan(stack, angles=ANGLES, **CONE)
    assert scan.volume.shape == (ROWS, COLUMNS, COLUMNS)
    x = tm.fdk(scan.operator(), scan.projections)
    assert x[13:15, 27:29, 35:37].mean() == pytest.approx(0.1, rel=0.05)  # the ball at (6, 2, 0)


@pytest.mark.parametrize("way", ["png", "zlib", "lzw", "pages", "imagej", "big-endian", "colour"])
def test_every_way_to_store_the_images_gives_the_same(tmp_path, way):
    images, path = counts(DEGREES[:5]), tmp_path / "stack.tif"
    if way == "png":
        path = tmp_path
        for index, image in enumerate(images):
            Image.fromarray(image).save(tmp_path / f"{index}.png")
    elif way == "lzw":
        first, *rest = map(Image.fromarray, images)
        first.save(path, compression="tiff_lzw", save_all=True, append_images=rest)
    elif way == "pages":
        for image in images:
            tifffile.imwrite(path, image, append=True)
    elif way == "colour":
        tifffile.imwrite(path, np.stack([images] * 3, -1), photometric="rgb")
    else:
        options = {"zlib": {"compression": "zlib"}, "imagej": {"imagej": True, "truncate": True}}
        tifffile.imwrite(path, images, **options.get(way, {"byteorder": ">"}))
    y = read_scan(path, angles=ANGLES[:5]).projections[5:20]
    assert np.allclose(y, -np.log(images / AIR).swapaxes(0, 1)[5:20], atol=1e-5)


@pytest.mark.parametrize(
    ("stored", "log", "invert"),
    [
        (lambda y: y, False, False),
        (lambda y: np.exp(-y), True, False),
        (lambda y: 3000 * np.exp(-y), True, False),
    ],
)
def test_floats_are_told_apart_and_the_choice_is_stated(tmp_path, stored, log, invert):
    tifffile.imwrite(tmp_path / "a.tif", stored(chords(DEGREES)).astype("f4"))
    scan = read_scan(tmp_path / "a.tif", angles=ANGLES, **CONE)
    assert explained(scan) < 1e-4
    assert (scan.values["log"].value, scan.values["invert"].value) == (log, invert)
    assert scan.values["log"].source.startswith("assumed")


def test_a_horizontal_axis_with_offsets_binning_and_a_crop_keeps_rays_and_pixels_together(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", counts(DEGREES, offset=2, row_offset=-1).swapaxes(1, 2))
    options = {"angles": ANGLES, "axis": "horizontal", "axis_offset": 2, "row_offset": -1, **CONE}
    crop = {"rows": slice(3, 44), "columns": slice(2, None), "views": slice(None, None, 7)}
    scan = read_scan(tmp_path / "a.tif", **options, **crop)
    assert scan.projections.shape == (26, 9, 41)
    assert explained(scan) < 1e-3
    coarse = read_scan(tmp_path / "a.tif", **options, **crop, binning=3)
    assert coarse.projections.shape == (8, 9, 13)
    point = (1.0, 2.0, 3.0)
    fine_index = scan.geometry.project_point(point).numpy() + np.array([25, 40]) / 2
    coarse_index = coarse.geometry.project_point(point).numpy() + np.array([7, 12]) / 2
    assert np.allclose(3 * coarse_index + 1, fine_index)
    blocks = np.exp(-scan.projections[:24, :, :39]).reshape(8, 3, 9, 13, 3).mean((1, 4))
    assert np.allclose(coarse.projections[:], -np.log(blocks), atol=1e-5)


def test_roll_leans_the_axis_towards_higher_columns(stack):
    geometry = read_scan(stack, angles=ANGLES, roll=0.1, **CONE).geometry
    row, column = geometry.project_point((5, 0, 0)).numpy().T
    assert np.allclose(np.arctan2(column, row), 0.1)


def test_one_image_with_many_angles_is_a_sinogram(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", counts(DEGREES)[:, 14])
    scan = read_scan(tmp_path / "a.tif", angles="0:354")
    assert np.allclose(scan.projections[0], chords(DEGREES)[:, 14], atol=1e-4)


def test_a_geometry_from_a_file_or_an_object_replaces_the_angles(stack, tmp_path):
    geometry = read_scan(stack, angles=ANGLES, **CONE).geometry
    tm.io.write_geometry(tmp_path / "g.txt", geometry)
    for given in (tmp_path / "g.txt", geometry.to_astra()):
        assert explained(read_scan(stack, geometry=given)) < 1e-3
    with pytest.raises(FileError, match="60 images, but 59 views"):
        read_scan(stack, geometry=geometry[1:])


def test_a_missing_image_is_named(folder):
    (folder / "View17.TIF").unlink()
    with pytest.raises(FileError, match=r"View17\.TIF is missing"):
        read_scan(folder)
    with pytest.warns(UserWarning, match="one angle for each of the other"):
        assert len(read_scan(folder, angles=np.delete(ANGLES, 17)).geometry) == 59


@pytest.mark.parametrize("kept", [0, 0.05, 0.5, 0.9])
@pytest.mark.parametrize("name", ["one.tif", "one.png", "stack.tif", "zlib.tif"])
def test_a_truncated_file_is_named_at_once(tmp_path, name, kept):
    path, images = tmp_path / name, counts(DEGREES[:6])
    if name.startswith("one"):
        Image.fromarray(images[0]).save(path)
    else:
        tifffile.imwrite(path, images, compression="zlib" if name == "zlib.tif" else None)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(FileError, match=name):
        read_scan(path, angles="0:90")


def test_other_faults_of_a_folder_are_named(folder):
    with pytest.raises(FileError, match="60 images, but there are 59 angles"):
        read_scan(folder, angles=ANGLES[1:])
    with pytest.raises(FileError, match="no brighter than its darks"):
        read_scan(folder, flats=folder / "dark_0.tif", darks=folder / "Flats")
    with pytest.raises(FileError, match=r"flats.*\(3, 4\)"):
        read_scan(folder, flats=np.ones((3, 4)))
    tifffile.imwrite(folder / "View5.TIF", np.ones((3, 4), "u2"))
    with pytest.raises(FileError, match=r"View5\.TIF has 3 × 4 pixels"):
        read_scan(folder)
    (folder / "View5.TIF").unlink()
    (folder / "View5.TIF").symlink_to("gone.tif")
    with pytest.raises(FileNotFoundError, match=r"View5\.TIF links to gone\.tif"):
        read_scan(folder)
    write_series(folder, "other_{}.tif", np.ones((2, 3, 4), "u2"))
    with pytest.raises(FileError, match="several series"):
        read_scan(folder)


def test_a_missing_library_is_named(stack, monkeypatch):
    monkeypatch.setitem(__import__("sys").modules, "tifffile", None)
    with pytest.raises(ImportError, match="pip install tifffile"):
        read_scan(stack, angles=ANGLES)


@pytest.mark.parametrize(
    "wrong",
    [
        {"angles": None},
        {"angles": [[0, 1]]},
        {"angles": [np.nan] * 60},
        {"pixel_size": -1},
        {"pixel_size": (1, 2, 3)},
        {"source_to_axis": 5},
        {"source_to_detector": 5, "source_to_axis": 9},
        {"axis": "diagonal"},
        {"axis_offset": np.inf},
        {"air": 0},
        {"log": "yes"},
        {"binning": 0},
        {"rows": slice(5, 5)},
        {"columns": 3},
        {"views": slice(0)},
        {"views": [99]},
    ],
    ids=str,
)
def test_a_wrong_argument_is_named(stack, wrong):
    name = next(iter(wrong)).replace("source_to_axis", "source_to_detector")
    with pytest.raises((TypeError, ValueError), match=name):
        read_scan(stack, **{"angles": ANGLES, **wrong})


def test_degrees_in_an_array_cause_a_warning(stack):
    with pytest.warns(UserWarning, match="If they are degrees"):
        read_scan(stack, angles=DEGREES)
