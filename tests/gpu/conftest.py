import functools

import pytest
import torch
from gpu import routing


@pytest.fixture
def controls():
    """The emulated GPU's settings, which are restored afterwards."""
    _, controls = routing.emulation()
    before = {name: getattr(controls, name) for name, _ in controls._fields_}
    yield controls
    for name, value in before.items():
        setattr(controls, name, value)


@pytest.fixture(scope="session", params=["emulated"] + ["cuda"] * torch.cuda.is_available())
def on_gpu(request):
    """A context in which the CUDA kernels do the work."""
    if request.param == "emulated":
        routing.emulation()
    return functools.partial(routing.routed, request.param)
