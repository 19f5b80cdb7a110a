"""Runs one piece of work, given as JSON, and prints its result as JSON."""

import functools
import json
import resource
import statistics
import sys
import time

import psutil
import torch
from contenders import CONTENDERS, ours
from measure import Result, Work
from scene import MODELS, Scene

import tomomotion as tm
from tomomotion.geometry import index_views


def prepare(work, pose):
    """The scene, and a function that does the work once and returns its output."""
    scene = Scene(work.n, work.views, work.device, (pose + 0.3) / work.poses / work.views)
    if work.kind == "gradient pass":
        return scene, gradient_pass(work, scene)
    apply = CONTENDERS[work.contender](scene, work.direction)
    zeros = torch.zeros(work.views, 3, device=work.device)
    leaves = [zeros.clone().requires_grad_(work.kind != "value") for _ in range(2)]
    if work.kind == "value":
        return scene, functools.partial(apply, *leaves)
    target = scene.projections() if work.direction == "forward" else scene.volume()
    optimiser = torch.optim.Adam(leaves, lr=1e-9) if work.kind == "step" else None

    def run():
        result = apply(*leaves)
        if work.kind == "memory":  # a loss would add temporaries of its own
            result.backward(target)
        else:
            torch.nn.functional.mse_loss(result, target).backward()
        if optimiser:
            optimiser.step()
            optimiser.zero_grad()
        return result.detach()

    return scene, run


def gradient_pass(work, scene):
    """The kernel that backward() runs when nothing was kept from the value pass."""
    model, forward = tm.operators.models.MODELS[work.contender], work.direction == "forward"
    views = tm.backend.Views(*index_views(scene.volume_geometry(), scene.geometry()), True)
    scheme = "exact" if model.gradients[0] == "exact" else "volume" if forward else "detector"
    kernel, data = model.forward if forward else model.back, (scene.volume(), scene.projections())
    return functools.partial(tm.backend.gradient, kernel, scheme, views, *data)


def memory(device):
    """Bytes in use now, and at the peak."""
    if device != "cpu":
        return torch.cuda.memory_allocated(), torch.cuda.max_memory_allocated()
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return psutil.Process().memory_info().rss, peak


def mismatch(work, scene, result):
    """The relative L2 distance of a peer's output from our nearest model's."""
    if work.contender in MODELS:
        return 0.0
    model = {"diffct": "siddon", "RTK Joseph": "joseph"}.get(work.contender, "astra")
    zeros = torch.zeros(work.views, 3, device=work.device)
    reference = ours(scene, work.direction, model=model)(zeros, zeros)
    result = result.to(work.device)
    if (work.contender, work.direction) == ("RTK", "back"):  # it applies no weight at all
        result = result * (reference * result).sum() / result.square().sum()
    return float((result - reference).norm() / reference.norm())


def main(work):
    if work.threads:
        torch.set_num_threads(work.threads)
    prepare(work._replace(n=16, views=1), 0)[1]()  # lazy imports and thread pools
    times = []
    for pose in range(work.poses):
        run = result = None  # frees the last pose's arrays
        scene, run = prepare(work, pose)
        before, repeats = memory(work.device)[0], []
        while sum(repeats) < (0.4 if len(repeats) < 3 else 0.1):
            result, start = None, time.perf_counter()
            result = run()
            if work.device != "cpu":
                torch.cuda.synchronize()
            repeats.append(time.perf_counter() - start)
        times.append(statistics.median(repeats))
        if pose == 0:
            peak = memory(work.device)[1]
            extra = peak - before - result.nbytes
    return Result(statistics.mean(times), peak / 1e9, extra / 1e6, mismatch(work, scene, result))


if __name__ == "__main__":
    print(json.dumps(main(Work(*json.loads(sys.argv[1])))))
