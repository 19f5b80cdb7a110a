"""Each projector behind one interface.

A contender takes a scene and a direction and returns ``apply(translation, rotation)``, which gives
projections ``(rows, views, columns)`` or a volume ``(z, y, x)``. The pose is differentiable unless
the contender is RTK. Peers sample each ray n times, as Joseph's method does.
"""

import functools
import warnings

import numpy as np
import roma
import torch
import torch.nn.functional as F
from scene import DISTANCE

import tomomotion as tm
from tomomotion.operators.models import MODELS


def ours(scene, direction, *, model):
    A = tm.operator(scene.volume_geometry(), scene.geometry(), model=model)
    function, data = (A, scene.volume()) if direction == "forward" else (A.T, scene.projections())
    return lambda t, r: function(data, pose=tm.Pose(translation=t, rotation=r))


def nanodrr(scene, direction):
    from nanodrr.data import Subject
    from nanodrr.drr import render

    n, pixels, device = scene.n, scene.pixels, scene.device
    to_world = torch.diag(torch.tensor([scene.voxel_size] * 3 + [1.0]))
    to_grid = torch.diag(torch.tensor([2 / n] * 3 + [1.0]))
    image, no_labels = scene.volume()[None, None], torch.zeros(1, 1, 1, 1, 1)
    frames = to_world, to_world.inverse(), to_grid
    subject = Subject(image, no_labels, *frames, torch.zeros(3), convert_to_mu=False).to(device)
    step = scene.pixel_size / DISTANCE
    k_inv = torch.tensor([[step, 0, -step * pixels / 2], [0, step, -step * pixels / 2], [0, 0, 1]])
    k_inv = k_inv.to(device).expand(scene.views, 3, 3)
    distance = torch.full((scene.views,), DISTANCE, device=device)
    vectors, last = _xyz(scene), torch.eye(4, device=device)[3].expand(scene.views, 1, 4)

    def apply(t, r):
        source, centre, v, u = _moved(vectors, t, r)
        axes = [F.normalize(axis, dim=1) for axis in (u, v, centre - source)]
        camera = torch.cat([torch.stack([*axes, source], dim=2), last], dim=1)
        images = render(subject, k_inv, camera, distance, pixels, pixels, n_samples=n)
        return images[:, 0].transpose(0, 1)

    return apply


def diffdrr(scene, direction):
    from diffdrr.renderers import Trilinear

    render, volume, vectors = Trilinear(), scene.volume().permute(2, 1, 0), _xyz(scene)
    at = torch.arange(scene.pixels, device=scene.device) - (scene.pixels - 1) / 2

    def apply(t, r):
        source, centre, v, u = (each[:, None, None] for each in _moved(vectors, t, r))
        target = (centre + at[:, None, None] * v + at[:, None] * u).flatten(1, 2)
        lengths = (target - source[:, 0]).norm(dim=-1)[:, None]
        ends = (point / scene.voxel_size + (scene.n - 1) / 2 for point in (source[:, 0], target))
        images = render(volume, *ends, lengths, n_points=scene.n)
        return images.view(scene.views, scene.pixels, scene.pixels).transpose(0, 1)

    return apply


def diffct(scene, direction):
    from diffct import Projector

    vectors = _xyz(scene)

    def trajectory(source, centre, v, u):
        return source, centre, u / scene.pixel_size, v / scene.pixel_size

    projector = Projector(
        trajectory(*vectors.unbind(1)),
        (scene.n,) * 3,
        (scene.pixels,) * 2,
        detector_spacing=scene.pixel_size,
        voxel_spacing=scene.voxel_size,
        backend="torch" if scene.device == "cpu" else "auto",
    )
    if direction == "forward":
        volume = scene.volume()
        return lambda t, r: projector.project(
            volume, trajectory=trajectory(*_moved(vectors, t, r))
        ).permute(2, 0, 1)
    images = scene.projections().permute(1, 2, 0).contiguous()
    return lambda t, r: projector.backproject(images, trajectory=trajectory(*_moved(vectors, t, r)))


def grid_sample(scene, direction):
    """Voxel-driven backprojection as one would write it in plain torch."""
    images, vectors = scene.projections().transpose(0, 1)[:, None, None], _xyz(scene)
    at = scene.voxel_size * (torch.arange(scene.n, device=scene.device) - (scene.n - 1) / 2)
    points = torch.stack(torch.meshgrid(at, at, at, indexing="ij")[::-1], dim=-1).view(-1, 3)
    weight = scene.voxel_size**3 / scene.pixel_size**2

    def apply(t, r):
        total = 0
        for image, source, centre, v, u in zip(images, *_moved(vectors, t, r), strict=True):
            q = (points - source) @ torch.stack([u, v, centre - source]).inverse()
            grid = q[:, :2] / q[:, 2:] * (2 / scene.pixels)
            values = F.grid_sample(image, grid[None, None], align_corners=False).flatten()
            total = total + weight * values / q[:, 2] ** 2
        return total.view((scene.n,) * 3)

    return apply


def rtk(scene, direction, *, back_filter="BackProjectionImageFilter"):
    forward = direction == "forward"
    name = "JosephForwardProjectionImageFilter" if forward else back_filter
    run = _rtk_filter(scene, name, forward)
    return lambda t, r: run()


def our_fdk(scene):
    A, y = tm.operator(scene.volume_geometry(), scene.geometry()), scene.projections()

    def run():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the scene's images are no object's projections
            return tm.fdk(A, y)

    return run


def rtk_fdk(scene):
    return _rtk_filter(scene, "FDKConeBeamReconstructionFilter", forward=False)


def _rtk_filter(scene, name, forward):
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
    is_fdk = name.startswith("FDK")
    # RTK's FDK needs the axis of rotation along its y, where its inner loop is also quickest.
    axes = [2, 0, 1] if is_fdk else [2, 1, 0]
    vectors = scene.geometry().vectors.cpu()[..., axes].numpy()
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for source, centre, v, u in vectors:
        steps = (step / np.linalg.norm(step) for step in (u, v))
        geometry.AddProjection(*(each.tolist() for each in (source, centre, *steps)))

    def image(array, spacing, is_stack):
        result = itk.image_from_array(np.ascontiguousarray(array.cpu().numpy()))
        origin = [-spacing * (count - 1) / 2 for count in array.shape[::-1]]
        result.SetSpacing([spacing] * 3)
        result.SetOrigin([*origin[:2], 0] if is_stack else origin)
        return result

    volume, stack = scene.volume(), scene.projections().transpose(0, 1)
    volume = image(volume if forward else volume.zero_(), scene.voxel_size, False)
    stack = image(stack.zero_() if forward else stack, scene.pixel_size, True)
    kind = getattr(RTK, name)[type(volume) if is_fdk else (type(volume), type(volume))]

    def run():
        step = kind.New()
        step.SetGeometry(geometry)
        step.SetInput(0, stack if forward else volume)
        step.SetInput(1, volume if forward else stack)
        step.InPlaceOff()
        step.Update()
        result = torch.from_numpy(itk.array_view_from_image(step.GetOutput()))
        result.owner = step
        return result.transpose(0, 1) if forward or is_fdk else result

    return run


def _xyz(scene):
    return scene.geometry().vectors.flip(-1).float()


def _moved(vectors, translation, rotation):
    """Source, detector centre, row step and column step, as the moved object sees them."""
    is_point = vectors.new_tensor([1, 1, 0, 0])[:, None]
    turn = roma.rotvec_to_rotmat(rotation.flip(-1))
    return ((vectors - is_point * translation.flip(-1)[:, None]) @ turn).unbind(1)


CONTENDERS = {
    **{model: functools.partial(ours, model=model) for model in MODELS},
    "nanodrr": nanodrr,
    "DiffDRR": diffdrr,
    "diffct": diffct,
    "grid_sample": grid_sample,
    "RTK": rtk,
    "RTK Joseph": functools.partial(rtk, back_filter="JosephBackProjectionImageFilter"),
}
