import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given, settings
from hypothesis.extra.numpy import basic_indices
from scanner_files import AIR, chords, counts

from tomomotion import arrays
from tomomotion.io import read_scan

DEGREES = np.arange(60) * 6.0


def scan_of(folder, images, **options):
    tifffile.imwrite(folder / "a.tif", images)
    return read_scan(folder / "a.tif", angles=f"0:{6 * len(images) - 6}", **{"air": AIR} | options)


@pytest.fixture(scope="module")
def dirty(tmp_path_factory):
    images = counts(DEGREES[:8])
    images[np.random.default_rng(0).random(images.shape) < 0.5] = 0
    lazy = scan_of(tmp_path_factory.mktemp("dirty"), images, rings=True, binning=2).projections
    return lazy, np.asarray(lazy)


@settings(max_examples=60)
@given(key=basic_indices((14, 8, 24)))
def test_a_part_equals_that_part_of_the_whole(dirty, key):
    lazy, whole = dirty
    assert np.array_equal(lazy[key], whole[key])


def test_lists_masks_and_tensors_index_as_in_numpy(dirty):
    lazy, whole = dirty
    assert arrays.is_on_disk(lazy)
    for key in (np.s_[..., [5, 1, 1], :], np.s_[[3, 2], [0, -1]], np.s_[2, :, [1, 4]]):
        assert np.array_equal(lazy[key], whole[key])
    assert np.array_equal(lazy[:, np.arange(8) > 4], whole[:, 5:])
    assert np.array_equal(lazy[:, torch.tensor([2, 0])], whole[:, [2, 0]])
    with pytest.raises(IndexError):
        lazy[:, 8]


def test_only_the_rows_that_are_asked_for_are_read(tmp_path, monkeypatch):
    lazy, sizes, fromfile = scan_of(tmp_path, counts(DEGREES)).projections, [], np.fromfile
    monkeypatch.setattr(np, "fromfile", lambda *a, **k: sizes.append(a[2]) or fromfile(*a, **k))
    lazy[10:12, 3:5]
    assert sizes == [6 * 48] * 2  # two rows, and two to either side for bad pixels


def test_dead_stuck_and_marked_pixels_are_filled_in(tmp_path):
    images = np.random.default_rng(0).poisson(counts(DEGREES)).astype("f4")
    images[:, 2, 5], images[:, 3, 9], images[7, 1, 30], images[9, 1, 20] = 0, 65535, np.nan, np.inf
    images[:, 1, 40] *= 0.5
    marked = np.zeros(images.shape[1:], bool)
    marked[1, 40] = True
    scan = scan_of(tmp_path, images, bad_pixels=marked)
    assert scan.values["bad_pixels"].value == 3
    assert np.abs(scan.projections[:4] - chords(DEGREES).swapaxes(0, 1)[:4]).max() < 0.05


def test_a_wide_dead_gap_is_bridged_and_masked(tmp_path):
    flat = np.full((28, 48), AIR)
    flat[:, 40:47] = flat[:6] = 0
    scan = scan_of(tmp_path, (counts(DEGREES) * (flat > 0)).astype("u2"), flats=flat, air=1)
    assert np.array_equal(scan.mask, flat > 0)
    assert np.abs(scan.projections[:, 15] - chords(DEGREES)[15]).max() < 1e-3


def test_rings_removes_stripes_and_keeps_the_object(tmp_path):
    gain = np.ones(48)
    gain[[10, 19, 33]] = 0.9, 1.1, 0.85
    images, truth = (counts(DEGREES) * gain).astype("u2"), chords(DEGREES).swapaxes(0, 1)
    plain, cleaned = (scan_of(tmp_path, images, rings=on).projections[:] for on in (False, True))
    assert np.linalg.norm(cleaned - truth) < 0.45 * np.linalg.norm(plain - truth)
