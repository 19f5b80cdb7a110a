"""A tiny scan without symmetries, and seeded data for it."""

import torch

import tomomotion as tm

VIEWS = 3


def noise(shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.rand(tuple(shape), generator=generator, dtype=torch.float64)


def blob(shape):
    """A smooth bump that has all but vanished at the faces of the array."""
    axes = torch.meshgrid(*(torch.linspace(-3, 3, n).double() for n in shape), indexing="ij")
    return torch.exp(-sum(axis**2 for axis in axes) / 2)


def motion(views=VIEWS, seed=1):
    """Translations and rotation vectors."""
    return noise((views, 3), seed) - 0.5, 0.8 * (noise((views, 3), seed + 1) - 0.5)


def scene(cone=True, views=VIEWS, shape=(4, 5, 6), det_shape=(5, 7)):
    """An off-centre ASTRA volume with unequal voxel sides, and a skewed, wobbling scan."""
    limits = {"X": (-3.0, 3.6), "Y": (-2.2, 2.6), "Z": (-2.7, 2.1)}
    window = {
        f"Window{end}{axis}": value
        for axis, pair in limits.items()
        for end, value in zip(("Min", "Max"), pair, strict=True)
    }
    counts = zip(("GridSliceCount", "GridRowCount", "GridColCount"), shape, strict=True)
    vg = {**dict(counts), "option": window}

    angles = 0.3 + torch.arange(views) * 2 * torch.pi / views
    orbit = tm.Pose(rotation=angles[:, None] * torch.tensor([1.0, 0, 0]) + 0.1 * motion(views)[1])
    detector = {
        "shape": det_shape,
        "det_pos": (0.2, 6.0, -0.3),
        "det_v": (7 / det_shape[0], 0.0, 0.5 / det_shape[0]),
        "det_u": (0.0, 0.3 / det_shape[1], 9 / det_shape[1]),
    }
    if cone:
        return vg, orbit * tm.cone_vec(src_pos=(0.4, -20.0, 0.1), **detector)
    return vg, orbit * tm.parallel_vec(ray_dir=(0.1, 1.0, -0.05), **detector)


def least_squares(residual, parameters, iterations):
    """Move the parameters in place, by L-BFGS, to where ``residual()`` is smallest."""
    optimiser = torch.optim.LBFGS(parameters, max_iter=iterations, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = residual().square().sum()
        loss.backward()
        return loss

    optimiser.step(closure)


def bends(size=0.7, controls=(3, 2, 3)):
    """Fields and signals."""
    return size * (noise((2, *controls, 3), 5) - 0.5), 2 * noise((VIEWS, 2), 6) - 1


def operator(beam, model, **sizes):
    """For a "cone", "parallel" or "curved" scene, or one with the source "inside" the volume."""
    vg, pg = scene(beam != "parallel", **sizes)
    if beam == "curved":
        square = tm.Pose(rotation=motion()[1]) * tm.cone_vec(
            shape=pg.det_shape,
            src_pos=(0, -20, 0),
            det_pos=(0, 6, 0),
            det_v=(1.4, 0, 0),
            det_u=(0, 0, 1.3),
            det_radius=26,
        )
        return tm.operator(vg, square, model=model)
    if beam == "inside":
        pg = pg.replace(vectors=pg.vectors * torch.tensor([0.07, 1, 1, 1])[:, None])
    return tm.operator(vg, pg, model=model)
