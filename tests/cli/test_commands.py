import csv
import io
import json
import os
import signal

import numpy as np
import pytest
import scanner_files as files
import tifffile
import torch
from gpu import pretend
from scanner_files import CONE, counts

import tomomotion as tm
from tomomotion.__main__ import main as python_m
from tomomotion.cli import check, volumes
from tomomotion.cli.main import main

CONE_FLAGS = [
    word for name, value in CONE.items() for word in ("--" + name.replace("_", "-"), value)
]


def test_align_makes_the_simulated_head_sharp(aligned):
    facts = json.loads(aligned.result.out)
    assert (aligned.result.status, facts["result"]) == (0, "good")
    assert sorted(map(str, aligned.out.iterdir())) == sorted(facts["files"])
    scan, after = tm.io.read_scan(aligned.scan), tm.io.read_volume(aligned.out / "volume.tif")
    A, fit = scan.operator(), tm.Fit.load(aligned.out / "fit.npz")
    assert torch.allclose(after.volume.basis, A.volume.basis)

    def residual(x, pose=None):
        return np.linalg.norm(A(x, pose=pose) - scan.projections[:])

    assert residual(after.data, fit.pose) < 0.7 * residual(tm.fdk(A, scan.projections, pad=0.5))
    assert facts["axis"]["offset"] == pytest.approx(aligned.offset, abs=0.1)
    with (aligned.out / "motion.csv").open() as file:
        shifts = [float(row["translation_x"]) for row in csv.DictReader(file)]
    assert np.allclose(shifts, facts["views"]["translation_x"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_written_geometries_give_the_same_volume(aligned):
    expected = tm.io.read_volume(aligned.out / "volume.tif")
    for name, arrange in (("txt", lambda x: x), ("xml", lambda x: x.swapaxes(0, 1)[:, ::-1])):
        scan = tm.io.read_scan(
            aligned.out / "projections.mha", geometry=aligned.out / f"geometry.{name}"
        )
        x = arrange(tm.fdk(tm.operator(expected.volume, scan.geometry), scan.projections, pad=0.5))
        assert np.linalg.norm(x - expected.data) < 1e-3 * np.linalg.norm(x)


def test_reconstruct_repeats_it_from_the_fit_also_on_disk(run, aligned, tmp_path, monkeypatch):
    monkeypatch.setattr(volumes, "_RESIDENT_BYTES", 0)
    monkeypatch.setattr("tomomotion.cli.scans._RESIDENT_BYTES", 0)
    words = "reconstruct", aligned.scan, "--fit", aligned.out / "fit.npz", "-o"
    assert run(*words, tmp_path / "a.nii.gz").status == 0
    first, second = (
        tm.io.read_volume(p).data for p in (aligned.out / "volume.tif", tmp_path / "a.nii.gz")
    )
    assert np.allclose(first, second, atol=1e-6)
    assert (
        run(*words, tmp_path / "b.h5", "--voxels", 20, "--method", "wls", "--iterations", 3).status
        == 0
    )
    assert tm.io.read_volume(tmp_path / "b.h5").data.shape == (20, 20, 20)
    assert "another geometry" in run(*words, tmp_path / "c.tif", "--reverse").err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.nii.gz", "b.h5"]


def test_parts_reach_the_volume_the_table_and_reconstruct(run, aligned, found, tmp_path):
    found()
    labels = np.zeros(tm.io.read_volume(aligned.out / "volume.tif").data.shape, np.uint8)
    labels[:15] = 1
    tifffile.imwrite(tmp_path / "labels.tif", labels)
    words, out = ("align", aligned.scan, "--parts", tmp_path / "labels.tif", "-o"), tmp_path / "out"
    assert "Draw the labels" in run(*words, out, "--voxels", 20).err
    assert run(*words, out).status == 0
    assert "part_1_translation_x" in (out / "motion.csv").read_text()
    run("reconstruct", aligned.scan, "--fit", out / "fit.npz", "-o", tmp_path / "again.tif")
    run("reconstruct", aligned.scan, "-o", tmp_path / "still.tif")
    paths = out / "volume.tif", tmp_path / "again.tif", tmp_path / "still.tif"
    moved, again, still = (tm.io.read_volume(path).data for path in paths)
    assert np.array_equal(moved, again)
    assert np.allclose(moved[15:], still[15:], atol=1e-5)
    assert not np.allclose(moved[:15], still[:15], atol=1e-3)


def test_a_deformation_reaches_the_volume_the_table_and_reconstruct(run, aligned, found, tmp_path):
    found()
    out, small = tmp_path / "out", ("--voxels", 20)
    assert "1 field" in run("align", aligned.scan, "--deformable", "-o", out, *small).out
    assert "signal_0" in (out / "motion.csv").read_text()
    run("reconstruct", aligned.scan, "--fit", out / "fit.npz", "-o", tmp_path / "again.tif", *small)
    run("reconstruct", aligned.scan, "-o", tmp_path / "still.tif", *small)
    paths = out / "volume.tif", tmp_path / "again.tif", tmp_path / "still.tif"
    moved, again, still = (tm.io.read_volume(path).data for path in paths)
    assert np.array_equal(moved, again)
    assert not np.allclose(moved, still, atol=1e-3)


def test_the_work_stays_on_the_chosen_device(run, tmp_path, monkeypatch):
    monkeypatch.setattr(volumes, "choose_device", lambda *_: pretend.DEVICE)
    run("simulate", tmp_path / "a.nx", "--pixels", 16, "--views", 16)
    with pretend.second_device():
        result = run("align", tmp_path / "a.nx", "-o", tmp_path / "out", "--free", "--json")
    assert json.loads(result.out)["values"]["device"]["value"] == str(pretend.DEVICE)
    assert tm.io.read_volume(tmp_path / "out/volume.tif").data.max() > 0.01


def test_imods_files_describe_the_images_as_stored(run, found, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", counts(np.linspace(-60, 60, 9), cone=False).swapaxes(1, 2))
    shifts = np.random.default_rng(0).normal(size=(9, 3))
    found(tm.Pose(shifts))
    flags = "--angles", "-60:60", "--axis=horizontal", "--rows=3:46", "--columns=1:", "--binning=2"
    assert run("align", tmp_path / "a.tif", "-o", tmp_path / "out", *flags).status == 0
    lines, t = (
        np.loadtxt(tmp_path / "out/imod.xf"),
        np.radians(np.loadtxt(tmp_path / "out/imod.tlt")),
    )
    # The object's centre, as (column, row) of the stored images, must come to the middle.
    seen = np.stack([shifts[:, 0], shifts[:, 2] * np.cos(t) + shifts[:, 1] * np.sin(t)], 1)
    matrices = lines[:, :4].reshape(-1, 2, 2)
    assert np.allclose((matrices @ seen[:, :, None])[:, :, 0] + lines[:, 4:], 0, atol=2e-3)
    assert np.allclose(np.linalg.det(matrices), 1)


def test_doubts_have_their_own_exit_status(run, found, tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", counts(np.arange(60) * 6.0, offset=3))
    words = path, "--angles", "0:354", *CONE_FLAGS
    result = run("reconstruct", *words, "-o", tmp_path / "b.tif")
    assert result.status == 3
    assert float(result.err.split("--axis-offset")[1].split()[0][:-1]) == pytest.approx(3, abs=0.1)
    assert run("reconstruct", *words, "--axis-offset", "3,0", "-o", tmp_path / "c.tif").status == 0
    assert run("info", *words, "--reverse").status == 3
    found(doubtful=[4])
    result = run("align", *words, "-o", tmp_path / "out", "--json")
    assert (result.status, json.loads(result.out)["views"]["status"][4]) == (3, "outlier")


def test_info_states_each_value_and_its_source(run, tmp_path):
    header = files.nikon(tmp_path, views=8)
    values = json.loads(run("info", tmp_path, "--pixel-size", "0.5x1", "--json").out)["values"]
    assert values["source_to_axis"]["source"] == "part.xtekct: SrcToObject"
    assert (values["pixel_size"]["value"], values["pixel_size"]["source"]) == ([0.5, 1], "given")
    for image in tmp_path.glob("*.tif"):
        image.unlink()
    result = run("info", header)
    assert ("SrcToDetector" in result.out, "no TIFF or PNG images" in result.err) == (True, True)
    tm.io.write_volume(tmp_path / "a.nii", np.ones((2, 3, 4)))
    assert "2 × 3 × 4" in run("info", tmp_path / "a.nii").out


def test_a_fault_gets_one_line_and_leaves_nothing(run, tmp_path):
    files.nikon(scan := tmp_path / "scan\x1b[31m", views=8)
    (scan / "part_0004.tif").write_bytes(b"II*\0")
    for words, name in (
        ([scan], "part_0004.tif"),
        ([tmp_path / "absent"], "absent"),
        ([scan, "--images", scan / "*.png"], "*.png"),
        ([scan / "part_0001.tif"], "angles"),
    ):
        result = run("align", *words, "-o", tmp_path / "out")
        assert (result.status, result.out, len(result.err.splitlines())) == (1, "", 1)
        assert name in result.err
        assert "\x1b" not in result.err
    assert "absent" in json.loads(run("info", tmp_path / "absent", "--json").out)["error"]
    assert not (tmp_path / "out").exists()


def test_results_and_inputs_are_not_replaced_unasked(run, found, tmp_path):
    tifffile.imwrite(path := tmp_path / "volume.tif", counts(np.arange(8) * 45.0))
    found()
    words, before = ("align", path, "--angles", "0:315", "-o"), path.read_bytes()
    assert "is an input" in run(*words, tmp_path, "--overwrite").err
    assert path.read_bytes() == before
    assert run(*words, tmp_path / "out").status == 0
    assert "--overwrite" in run(*words, tmp_path / "out").err
    assert run(*words, tmp_path / "out", "--overwrite", *CONE_FLAGS).status == 0
    assert not (tmp_path / "out/imod.xf").exists()  # the first run's, for a parallel beam


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_nothing(run, found, tmp_path, monkeypatch, stop):
    def interrupt(*_, **__):
        if stop == signal.SIGINT:
            raise KeyboardInterrupt
        os.kill(os.getpid(), stop)

    files.nikon(tmp_path / "scan", views=8)
    found()
    monkeypatch.setattr("tomomotion.cli.report.render", interrupt)
    assert run("align", tmp_path / "scan", "-o", tmp_path / "out").status == 130
    assert not (tmp_path / "out").exists()


def test_register_finds_a_ct_that_lies_elsewhere(run, tmp_path):
    astra = pytest.importorskip("astra")
    pg = astra.create_proj_geom("cone", 8, 8, 56, 56, np.radians([0, 90]), 750, 450)
    grid, pose = tm.Volume(40, (0, 0, 0), 6.4 * np.eye(3)), tm.Pose((5, -8, 3), (0.1, 0, -0.1))
    head = tm.phantom.head(grid).numpy()
    y = tm.operator(grid, pg)(head, pose=pose).swapaxes(0, 1)
    tifffile.imwrite(tmp_path / "views.tif", (6e4 * np.exp(-y)).astype("u2"))
    tm.io.write_volume(tmp_path / "ct.nii", 1000 * (head / 0.02 - 1), tm.Pose((900, 0, 0)) * grid)
    flags = "--angles 0:90 --pixel-size 8 --source-to-axis 750 --source-to-detector 1200 --shared"
    result = run(
        "register",
        tmp_path / "ct.nii",
        tmp_path / "views.tif",
        "-o",
        tmp_path / "out",
        *flags.split(),
    )
    assert (result.status, "Hounsfield" in result.out) == (0, True)
    fit = tm.Fit.load(tmp_path / "out/fit.npz")
    assert np.allclose(
        fit.pose.transform_point((950, 0, 0)), pose.transform_point((50, 0, 0)), atol=0.5
    )
    assert (tmp_path / "out/overlay.png").stat().st_size > 1000


def test_python_m_checks_the_installation_as_the_command_does(run, capsys, monkeypatch):
    monkeypatch.setattr(check, "_TIMED", (8, 2))
    assert python_m([]) == 0
    assert capsys.readouterr().out.startswith(f"tomomotion {tm.__version__}, torch")
    assert json.loads(run("check", "--json").out)["seconds"]["cpu"]["A"] > 0


def test_a_pipe_with_a_narrow_encoding_gets_stand_ins(monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr("sys.stdout", pipe)
    with pytest.raises(SystemExit, match="0"):
        main(["align", "--help"])
    assert b"N ? N" in pipe.buffer.getvalue()
