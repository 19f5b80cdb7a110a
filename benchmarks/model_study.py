"""How far each model's projections are from the truth, by orientation.

Smooth: a Gaussian with σ = 5 voxels against its closed form, with pixels one voxel wide at the
object. Rough: voxels of random value under pixels two voxels wide, against the exact line integrals
averaged over 8 × 8 rays a pixel. Each figure is the largest relative L2 error of any view, for
cone and parallel beams.
"""

import argparse
import sys
from pathlib import Path

import torch

import tomomotion as tm

# The closed forms are the ones that the tests hold the models to.
sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from closed_forms import MATCHED, distance, gaussian, gaussian_integrals, grid, random, scan


def orientations():
    angles = torch.linspace(0, torch.pi / 2, 19).double()[:, None]
    about_z, about_y, about_x = (tm.Pose(rotation=angles * axis) for axis in torch.eye(3))
    yield "Upright orbit", about_z.rotation
    yield "Tilted by 20°", (tm.Pose(rotation=(0, 0.247, 0.247)) * about_z).rotation
    yield "Rolled, 0° to 90°", about_y.rotation
    yield "Pitched until rays run along z", about_x.rotation
    yield "100 at random", 2 * random(100, 3)


def smooth(model, cone, turns):
    volume, geometry, centre = grid((48,) * 3), scan(cone, (48, 48), turns), (1.2, -0.7, 2.1)
    y = tm.operator(volume, geometry, model=model)(gaussian(volume, centre, 5))
    return distance(y, gaussian_integrals(geometry, centre, 5), dim=(0, 2)).max()


def rough(model, cone, turns):
    volume, geometry = grid((20,) * 3), scan(cone, (18, 18), turns, 2.0)
    x = random(20, 20, 20).abs()
    fine = tm.operator(volume, geometry.resampled((144, 144)), model="siddon")(x.float())
    truth = fine.view(18, 8, -1, 18, 8).mean((1, 4))
    return distance(tm.operator(volume, geometry, model=model)(x), truth, dim=(0, 2)).max()


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    for error in (smooth, rough):
        print(
            f"\n| {error.__name__.capitalize()} | " + " | ".join(f"`{m}`" for m in MATCHED) + " |"
        )
        print("|---" * (1 + len(MATCHED)) + "|")
        for name, turns in orientations():
            worst = [max(error(model, cone, turns) for cone in (True, False)) for model in MATCHED]
            print(f"| {name} | " + " | ".join(f"{each:.1%}" for each in worst) + " |")


if __name__ == "__main__":
    main()
