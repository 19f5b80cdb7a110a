"""RTK itself reads what we write."""

import os

import numpy as np
import pytest
from scanner_files import CONE, counts, write_series

import tomomotion as tm
from tomomotion.cli.main import main

pytestmark = [
    pytest.mark.skipif(
        not os.environ.get("TOMOMOTION_RTK"), reason="ITK loads slowly: set TOMOMOTION_RTK"
    ),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]


def run_rtk(name, geometry, first, second, output):
    itk = pytest.importorskip("itk")
    image = itk.Image[itk.F, 3]
    step = getattr(itk.RTK, name)[image if name.startswith("FDK") else (image, image)].New()
    step.SetGeometry(itk.RTK.read_geometry(str(geometry)))
    step.SetInput(0, itk.imread(first))
    step.SetInput(1, itk.imread(second))
    step.Update()
    itk.imwrite(step.GetOutput(), output)
    return tm.io.read_volume(output).data


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_rtk_reconstructs_the_same_from_a_geometry_that_we_wrote(data_dir, tmp_path):
    original = data_dir / "headers/rtk/written_nine_parameters.xml"
    images, scan = next(original.parent.glob("*.mha")), tm.io.read_scan(original)
    tm.io.write_geometry(tmp_path / "ours.xml", scan.geometry)
    tm.io.write_volume(tmp_path / "zero.mha", np.zeros(scan.volume.shape, "f4"), scan.volume)
    ours, theirs = (
        run_rtk(
            "FDKConeBeamReconstructionFilter",
            xml,
            tmp_path / "zero.mha",
            images,
            tmp_path / "x.mha",
        )
        for xml in (tmp_path / "ours.xml", original)
    )
    assert distance(ours, theirs) < 1e-5


def test_rtk_reconstructs_the_same_from_what_align_wrote(tmp_path):
    write_series(tmp_path, "{}.tif", counts(np.arange(90) * 4.0, offset=1.5))
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in CONE.items()]
    out = tmp_path / "out"
    main(["align", str(tmp_path), "--angles=0:356", *flags, "--save-projections", "-o", str(out)])
    ours = tm.io.read_volume(out / "volume.tif").data.swapaxes(0, 1)[::-1]
    tm.io.write_volume(out / "zero.mha", 0 * ours, tm.Volume(ours.shape, (0, 0, 0), np.eye(3) / 2))
    files = (out / name for name in ("geometry.xml", "zero.mha", "projections.mha", "x.mha"))
    inner = np.s_[8:-8, 4:-4, 8:-8]
    theirs = run_rtk("FDKConeBeamReconstructionFilter", *files)
    assert distance(theirs[inner], ours[inner]) < 0.02


@pytest.mark.parametrize("kind", ["cone", "mirrored", "parallel", "curved"])
def test_rtk_projects_as_we_do(tmp_path, kind):
    t = np.array([0.3, 1.5, 4])
    ray, u = np.stack([np.cos(t), 0 * t, np.sin(t)], 1), np.stack([-np.sin(t), 0 * t, np.cos(t)], 1)
    sides = {"det_u": 8 * u, "det_v": (0, -9 if kind == "mirrored" else 9, 0), "shape": (40, 60)}
    sides["det_pos"] = -300 * ray + 25 * u
    if kind == "parallel":
        geometry = tm.parallel_vec(ray_dir=ray, **sides)
    else:
        radius = {"det_radius": 700} if kind == "curved" else {}
        geometry = tm.cone_vec(src_pos=600 * ray, **sides, **radius)
    geometry = tm.Pose((3, -4, 5), (0.1, 0.2, -0.1)) * geometry
    grid = tm.Volume(48, (0, 0, 0), 256 / 48 * np.eye(3))
    x, images = tm.phantom.head(grid).numpy(), tm.Volume((3, 40, 60), (0, 0, 0), np.diag([1, 9, 8]))
    tm.io.write_geometry(tmp_path / "g.xml", geometry)
    tm.io.write_volume(tmp_path / "x.mha", x, grid)
    tm.io.write_volume(tmp_path / "zero.mha", np.zeros(images.shape, "f4"), images)
    files = (tmp_path / name for name in ("g.xml", "zero.mha", "x.mha", "y.mha"))
    theirs = run_rtk("JosephForwardProjectionImageFilter", *files)
    assert distance(theirs.swapaxes(0, 1), tm.operator(grid, geometry, model="joseph")(x)) < 1e-3
