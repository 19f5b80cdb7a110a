"""Inputs for the native kernels, and every operation that they offer."""

from typing import NamedTuple, get_args

import roma
import torch

from tomomotion import backend
from tomomotion.geometry import cylinder
from tomomotion.geometry.indexing import with_angle

KERNELS = get_args(backend.Kernel)
EXACT = ("joseph", "voxel", "astra_voxel")
CASES = [
    (kernel, operation, scheme)
    for kernel in KERNELS
    for operation, scheme in [
        ("project", None),
        ("backproject", None),
        ("gradient", "exact"),
        ("gradient", "volume"),
        ("gradient", "detector"),
        ("project_derivatives", "exact"),
        ("project_derivatives", "volume"),
        ("backproject_derivative", "exact"),
        ("backproject_derivative", "detector"),
    ]
    if scheme != "exact" or kernel in EXACT
]
SCATTERS = [
    case
    for case in CASES
    if case[1].startswith("back" if case[0] in ("joseph", "siddon") else "project")
]
CURVED = [case for case in CASES if case[0] not in ("distance", "footprint")]
# One for each kind of kernel in cuda/, and those with a halo.
LOOPS = [case for case in CASES if case[0] in ("joseph", "astra_voxel")]


def name(case):
    return "-".join(filter(None, case))


class Problem(NamedTuple):
    views: backend.Views
    volume: torch.Tensor
    projections: torch.Tensor
    tangents: torch.Tensor

    def solve(self, kernel, operation, scheme, start=0.0):
        """The result of an operation that adds to an array full of ``start``."""
        views, x, y, tangents = self
        if operation == "gradient":
            return backend.gradient(kernel, scheme, views, x, y)
        shape, arguments = {
            "project": (y.shape, (views, x)),
            "backproject": (x.shape, (views, y)),
            "project_derivatives": ((1 + len(tangents), *y.shape), (scheme, views, tangents, x)),
            "backproject_derivative": (x.shape, (scheme, views, tangents[0], y)),
        }[operation]
        out = x.new_full(shape, start)
        getattr(backend, operation)(kernel, *arguments, out)
        return out


def problem(shape, detector, views, *, cone, dtype=torch.float64, directions=2, seed=0):
    """Skewed views that look along z, y and x, across diagonals, and then in any direction.

    The detector cuts off part of the volume's shadow. The second source lies inside the volume.
    """
    generator = torch.Generator().manual_seed(seed)

    def noise(*size):
        return torch.randn(size, generator=generator, dtype=torch.float64)

    quarter = torch.pi / 2
    planned = [(0, 0, 0), (0, 0, quarter), (0, quarter, 0), (0, quarter / 2, 0), (quarter, 0, 0)]
    turns = 2 * noise(views, 3)
    turns[:5] = (torch.tensor(planned) + 0.03 * noise(5, 3))[:views]
    ray, down, across = roma.rotvec_to_rotmat(turns).unbind(-1)
    extent = max(shape)
    distance = torch.full((views, 1), 1.5 * extent + 4)
    distance[1:2] = 0.2 * min(shape)
    pitch = (1.2 if cone else 0.8) * extent / max(detector)
    vectors = torch.stack(
        [
            -distance * ray + 0.1 * noise(views, 3) if cone else ray,
            extent * ray + 0.5 * noise(views, 3),
            pitch * (down + 0.05 * noise(views, 3)),
            pitch * (across + 0.05 * noise(views, 3)),
        ],
        dim=1,
    )
    edges = torch.eye(3) + 0.1 * noise(views, 3, 3)
    rows, cols = detector
    return Problem(
        backend.Views(vectors, edges.mT @ edges, cone),
        (1 + noise(*shape)).to(dtype),
        (1 + noise(rows, views, cols)).to(dtype),
        0.1 * noise(directions, views, 4, 3),
    )


def bent(flat):
    """The same cone-beam problem on a cylinder whose axis misses the source."""
    vectors, columns = flat.views.vectors, flat.projections.shape[2]
    sag, angle = cylinder.curve(vectors, 0.9 * columns * vectors[:, 3].norm(dim=1))
    vectors = with_angle(torch.cat([vectors, sag[:, None]], 1), angle)
    tangents = with_angle(flat.tangents[..., [0, 1, 2, 3, 0], :], 0.1 * flat.tangents[..., 0, 1])
    return flat._replace(views=flat.views._replace(vectors=vectors), tangents=tangents)


def assert_agree(result, expected, dtype):
    """Equal to within the rounding of sums of that type, as a share of the largest value."""
    tolerance = 1e-10 if dtype == torch.float64 else 2e-4
    torch.testing.assert_close(result, expected, rtol=0, atol=tolerance * expected.abs().max())
