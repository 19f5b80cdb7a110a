"""Find the pose of a head in each of a few radiographs."""

import argparse
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import zoom

import tomomotion as tm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("ct", nargs="?", type=Path, help="a NIfTI file in Hounsfield units")
parser.add_argument("--small", action="store_true", help="run a quick, rough version")
parser.add_argument("--output", type=Path, default=Path("."), help="folder for the figure")
args = parser.parse_args()
voxels, pixels, views = (48, 64, 2) if args.small else (128, 192, 8)

if args.ct is None:
    volume, fine, size = (
        tm.phantom.head(voxels),
        tm.phantom.head(voxels * 3 // 2),
        np.full(3, 256.0),
    )
elif not args.ct.is_file():
    parser.error(f"{args.ct} is not a file")
else:
    try:
        import nibabel
    except ImportError:
        parser.error("reading NIfTI files needs nibabel: pip install nibabel")
    image = nibabel.squeeze_image(nibabel.load(args.ct))
    if image.ndim != 3:
        parser.error(f"{args.ct} must hold one 3D image, but has shape {image.shape}")
    fine = 0.02 * np.maximum(1 + image.get_fdata(dtype=np.float32).T / 1000, 0)
    size = np.multiply(fine.shape, image.header.get_zooms()[2::-1])
    shape = np.minimum(fine.shape, np.ceil(1.5 * voxels * size / size.max()))
    volume = zoom(fine, shape / fine.shape, order=1, mode="nearest", grid_mode=True)
    volume, fine = torch.from_numpy(volume), torch.from_numpy(fine)
scale = size.max() / 256  # the scanner and the motion grow with the object


# --8<-- [start:operator]
def box(array):
    """The volume geometry in mm. `ts.volume` or `astra.create_vol_geom` would do as well."""
    return tm.Volume(array.shape, center=(0, 0, 0), basis=np.diag(size / array.shape))


pitch = 360 * scale / pixels
gantry = tm.Pose(rotation=np.outer(np.arange(views) * np.pi / views, (1, 0, 0)))
scan = gantry * tm.cone_vec(
    shape=pixels,
    src_pos=(0, -800 * scale, 0),
    det_pos=(0, 400 * scale, 0),
    det_v=(pitch, 0, 0),
    det_u=(0, 0, pitch),
)
A = tm.operator(box(volume), scan)
# --8<-- [end:operator]

# --8<-- [start:simulate]
rng = np.random.default_rng(0)
shifts, angles = rng.normal(0, 20, (2, views, 3))
truth = tm.Pose.from_euler(shifts * scale, angles, degrees=True)
clean = tm.operator(box(fine), scan)(fine, pose=truth).numpy()
projections = -np.log(np.maximum(rng.poisson(1e5 * np.exp(-clean)), 1) / 1e5)
# --8<-- [end:simulate]

# --8<-- [start:register]
fit = tm.register(A, volume, projections, progress=True)
figure = tm.plot.overlay(projections, {"before": A(volume), "after": A(volume, pose=fit.pose)})
# --8<-- [end:register]

dense = (volume >= volume.max() / 2).nonzero().numpy()
points = ((dense + 0.5) / volume.shape - 0.5)[:: max(1, len(dense) // 1000)] * size
before, after = (
    (pose.transform_point(points) - truth.transform_point(points)).norm(dim=2).mean(1)
    for pose in (tm.Pose(), fit.pose)
)
print("view  error before  error after      NCC  converged")
for view in range(views):
    errors = f"{before[view]:9.1f} mm  {after[view]:8.2f} mm"
    print(f"{view:4}  {errors}  {fit.score[view]:.5f}  {fit.converged[view]}")
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "register.png")
print(f"Wrote {args.output / 'register.png'}")
