"""Show what was installed, and whether the GPU agrees with the CPU."""

import argparse
import math
import time
from collections.abc import Callable

import torch
from torch import Tensor

from .. import Operator, Pose, Volume, __version__, backend, cone_vec, operator, parallel_vec
from ..operators.models import MODELS
from .result import Exit, Result

# The largest relative difference that rounding explains. An exact gradient jumps where a ray
# crosses a voxel's centre, so in float32 a few of its terms differ outright.
_TOLERANCES = {torch.float32: 1e-2, torch.float64: 1e-8}
_TIMED = 128, 32  # voxels a side, and views
_CPU = torch.device("cpu")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", type=int, default=0, help="the number of the GPU to check")


def run(options: argparse.Namespace) -> Result:
    """Print the report as it comes. It fails if a GPU is there but unusable or wrong."""
    index = options.device
    print(f"tomomotion {__version__}, torch {torch.__version__}")
    print(f"CPU:  {backend.instruction_set()} kernels, {torch.get_num_threads()} threads")
    usable = _describe_cuda()
    devices, passed = [_CPU], usable or not torch.cuda.is_available()
    if usable:
        if not 0 <= index < torch.cuda.device_count():
            options.parser.error(f"--device must be from 0 to {torch.cuda.device_count() - 1}")
        devices.append(torch.device("cuda", index))
        passed = _compare(devices[1])
    seconds = _time(devices)
    if usable:
        print("\nThe GPU agrees with the CPU." if passed else "\nThe GPU DISAGREES with the CPU.")
    facts = {"kernels": backend.instruction_set(), "gpu": usable, "seconds": seconds}
    return Result("", facts, Exit.GOOD if passed else Exit.FAILED)


def _describe_cuda() -> bool:
    """Print the state of the CUDA kernels, and return whether they can run."""
    try:
        module = backend.cuda_module()
        print(f"CUDA: kernels built with CUDA {module.toolkit} for {module.architectures}")
        backend.cuda_device_count()
    except RuntimeError as error:
        print(f"GPU:  not in use. {error}")
        return False
    if not torch.cuda.is_available():
        print("GPU:  not in use, since this torch cannot reach it. Install a CUDA build of torch.")
        return False
    for index in range(torch.cuda.device_count()):
        card = torch.cuda.get_device_properties(index)
        capability, size = f"{card.major}.{card.minor}", card.total_memory / 2**30
        print(f"GPU:  cuda:{index} is {card.name}, capability {capability}, {size:.0f} GiB")
    return True


def _compare(device: torch.device) -> bool:
    print(f"\nLargest relative difference between {device} and the CPU, over both beams, A, A.T,")
    print("their gradients and the derivative images. The first call may compile for a minute.")
    print(f"{'model':<11}{'gradient':<12}{'float32':>9}{'float64':>9}")
    passed = True
    for model, properties in MODELS.items():
        for gradient in properties.gradients:
            errors = {dtype: _difference(device, model, gradient, dtype) for dtype in _TOLERANCES}
            good = all(errors[dtype] <= limit for dtype, limit in _TOLERANCES.items())
            cells = "".join(f"{error:9.0e}" for error in errors.values())
            print(f"{model:<11}{gradient:<12}{cells}  {'ok' if good else 'WRONG'}", flush=True)
            passed = passed and good
    return passed


def _difference(device: torch.device, model: str, gradient: str, dtype: torch.dtype) -> float:
    errors = []
    for cone in (True, False):
        A = _scan(19, 5, cone=cone, model=model, gradient=gradient)
        pairs = zip(_results(A, device, dtype), _results(A, _CPU, dtype), strict=True)
        errors += [float((ours.cpu() - theirs).norm() / theirs.norm()) for ours, theirs in pairs]
    return float(torch.tensor(errors).max())  # unlike max(), this keeps a NaN


def _results(A: Operator, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    x, y, motion = _inputs(A, device, dtype)
    x, y = x.requires_grad_(), y.requires_grad_()
    pose = Pose(translation=motion[0], rotation=motion[1])
    projected, backprojected = A(x, pose=pose), A.T(y, pose=pose)
    results = [
        projected,
        backprojected,
        *torch.autograd.grad(projected, (x, motion), y, retain_graph=True),
        *torch.autograd.grad(backprojected, (y, motion), x),
        A.jacobian(x.detach(), pose=pose.detach())[1],
    ]
    return [result.detach() for result in results]


def _time(devices: list[torch.device]) -> dict[str, dict[str, float]]:
    size, views = _TIMED
    A = _scan(size, views, cone=True)
    print(f"\nMilliseconds for {size}³ voxels and {views} views of {A.range_shape[0]}² pixels:")
    print(f"{'':<23}" + "".join(f"{device!s:>9}" for device in devices))
    columns = [_timings(A, device) for device in devices]
    for task in columns[0]:
        print(f"{task:<23}" + "".join(f"{1e3 * column[task]:9.1f}" for column in columns))
    return dict(zip(map(str, devices), columns, strict=True))


def _timings(A: Operator, device: torch.device) -> dict[str, float]:
    x, y, motion = _inputs(A, device, torch.float32)

    def with_gradient(apply: Callable[..., Tensor], data: Tensor, weights: Tensor) -> Tensor:
        result = apply(data, pose=Pose(translation=motion[0], rotation=motion[1]))
        return torch.autograd.grad(result, motion, weights)[0]

    tasks = {
        "A": lambda: A(x),
        "A.T": lambda: A.T(y),
        "A and pose gradient": lambda: with_gradient(A, x, y),
        "A.T and pose gradient": lambda: with_gradient(A.T, y, x),
    }
    return {name: min(_seconds(task) for _ in range(3)) for name, task in tasks.items()}


def _seconds(task: Callable[[], Tensor]) -> float:
    start = time.perf_counter()
    task().flatten()[0].item()  # waits for the device
    return time.perf_counter() - start


def _scan(
    size: int, views: int, *, cone: bool, model: str = "astra", gradient: str = "exact"
) -> Operator:
    """A circular scan of a cube of unit voxels."""
    angles = 2 * math.pi * torch.arange(views, dtype=torch.float64) / views
    zeros = torch.zeros_like(angles)
    ray = torch.stack([zeros, angles.cos(), -angles.sin()], dim=1)
    across = torch.stack([zeros, angles.sin(), angles.cos()], dim=1)
    shape, down = (3 * size // 2,) * 2, (1, 0, 0)
    if cone:
        source, detector = -3 * size * ray, 1.5 * size * ray
        beam = cone_vec(shape=shape, src_pos=source, det_pos=detector, det_v=down, det_u=across)
    else:
        beam = parallel_vec(shape=shape, ray_dir=ray, det_pos=0 * ray, det_v=down, det_u=across)
    return operator(Volume(size, (0, 0, 0), torch.eye(3)), beam, model=model, gradient=gradient)


def _inputs(A: Operator, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """A volume, projections, and the translations and rotations of a motion."""
    generator = torch.Generator().manual_seed(0)
    x, y = (
        _ripples(shape, generator).to(device, dtype) for shape in (A.domain_shape, A.range_shape)
    )
    motion = 0.1 * torch.randn(2, len(A.geometry), 3, generator=generator, dtype=torch.float64)
    return x, y, motion.to(device).requires_grad_()


def _ripples(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """A pattern that fades towards its edges, and so has smooth derivatives."""
    a, b, c = (
        torch.hann_window(n + 2, periodic=False)[1:-1]
        * (1 + 0.1 * torch.rand(n, generator=generator))
        for n in shape
    )
    return a[:, None, None] * b[:, None] * c
