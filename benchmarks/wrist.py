"""The measured biplane wrist of the Autoscoper project (Akhbari et al. 2019, BSD-3).

    python benchmarks/wrist.py wrist/ --figure wrist.png

This registers three bones and draws their outlines. The studies use its readers.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image, ImageSequence

import tomomotion as tm

FRAMES = ("0099", "0158")

# No poses are published. These were fitted with another implementation of a band-pass loss, so they
# are a reference and not the truth. Those of "mc3" are results of `register`, as the overlays show
# them. "mc3 on mc2" is wrong: it lies on the neighbouring bone.
REFERENCE = {
    ("rad", "0099"): tm.Pose((89.949, 157.481, 108.865), (-2.23494, -2.12213, -0.12363)),
    ("rad", "0158"): tm.Pose((91.102, 156.733, 107.884), (-2.22877, -2.13545, -0.12353)),
    ("uln", "0099"): tm.Pose((112.899, 160.268, 113.136), (1.44753, 1.54728, -1.20591)),
    ("uln", "0158"): tm.Pose((114.111, 159.912, 111.662), (1.43552, 1.55594, -1.20710)),
    ("mc3", "0099"): tm.Pose((103.56, 68.74, 121.68), (-1.5707, -2.4950, -0.0540)),
    ("mc3", "0158"): tm.Pose((110.35, 67.46, 114.87), (-1.4650, -2.6323, -0.2242)),
    ("mc3 on mc2", "0099"): tm.Pose((89.535, 63.486, 111.462), (-1.71027, -2.36842, -0.20141)),
}


# --8<-- [start:images]
def read_tiff(path):
    with Image.open(path) as file:
        return np.stack([np.array(page, "f4") for page in ImageSequence.Iterator(file)])


def radiographs(folder, frame):
    paths = sorted(Path(folder).glob(f"xr_rad_uln_cam*.{frame}.tif"))
    return -np.log(np.stack([read_tiff(path)[0] for path in paths], 1).clip(1) / 255)


def bone(folder, name):
    x = read_tiff(Path(folder) / f"{name}_dcm_cropped.tif")
    return x, tm.Volume(x.shape, (0, 0, 0), np.diag([0.625, 0.39625, 0.39625]))
    # --8<-- [end:images]


# --8<-- [start:cameras]
def cameras(folder):
    matrices = []
    for path in sorted(Path(folder).glob("xr_calib_wrist_cam*.txt")):
        lines = [line for line in path.read_text().splitlines() if line[:1] in set("-0123456789")]
        rows = [[float(value) for value in line.split(",")] for line in lines]
        matrices.append(np.array(rows[1:4]) @ np.hstack([rows[4:7], rows[7:10]]))
    return tm.from_matrices(np.stack(matrices), shape=1760)
    # --8<-- [end:cameras]


def distance(pose, other, x, grid):
    """The mean over the bone, in mm."""
    points = (np.argwhere(x > 0)[::100] - (np.array(x.shape) - 1) / 2) @ grid.basis[0].numpy()
    return float((pose.transform_point(points) - other.transform_point(points)).norm(dim=2).mean())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("--figure", default="wrist.png")
    args = parser.parse_args()

    # --8<-- [start:register]
    initial = {
        "rad": tm.Pose((90, 160, 110), (-2.2, -2.2, 0)),
        "uln": tm.Pose((110, 160, 110), (1.5, 1.5, -1.2)),
        "mc3": tm.Pose((100, 70, 120), (-1.7, -2.4, 0)),
    }
    volumes, grids = {}, {}
    for name in initial:
        volumes[name], grids[name] = bone(args.folder, name)
    A, y = tm.operator(grids["rad"], cameras(args.folder)), radiographs(args.folder, "0099")
    fit = tm.register(A, volumes, y, shared=True, parts=grids, initial=initial)
    print(fit.summary())
    # --8<-- [end:register]

    # --8<-- [start:overlay]
    figure, panels = plt.subplots(1, 4, figsize=(11, 7), layout="constrained")
    for panel, view in zip(panels, (0, 0, 1, 1), strict=True):
        panel.imshow(y[:, view], cmap="gray", vmax=np.quantile(y[600:1600, view, 600:1000], 0.999))
        panel.set(xlim=(570, 1030), ylim=(1680, 560), xticks=[], yticks=[])
    for color, (name, part) in enumerate(fit.parts.items()):
        shadow = tm.operator(grids[name], A.geometry)(volumes[name], pose=part.pose)
        for panel, image in zip(panels[1::2], shadow.swapaxes(0, 1), strict=True):
            panel.contour(image, [0.05 * image.max()], colors=f"C{color}", linewidths=0.8)
    figure.savefig(args.figure, dpi=90)
    # --8<-- [end:overlay]


if __name__ == "__main__":
    main()
