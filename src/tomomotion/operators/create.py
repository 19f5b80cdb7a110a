"""``tomomotion.operator``."""

from typing import Any

from .._typing import ToGeometry, ToVolume
from . import hosts
from .astra_gpu import astra_kernels
from .bridge import BridgedKernels
from .kernels import Kernels
from .projector import Operator


def operator(
    volume_geometry: ToVolume | Operator,
    projection_geometry: ToGeometry | None = None,
    voxel_supersampling: int | None = None,
    detector_supersampling: int | None = None,
    additive: bool | None = None,
    *,
    model: str | None = None,
    gradient: str | None = None,
    backend: str | None = None,
    backward: str | None = None,
) -> Operator:
    """A projection operator that stands in for ``tomosipo.operator`` and knows about motion.

    It is cheap to build, so it may be built inside an optimisation loop.

    Args:
        volume_geometry: A tomosipo or ASTRA volume geometry, or ``pose * vg``. It may also be an
            operator of tomosipo or tomomotion, whose geometries and settings are then the defaults.
            A tomosipo operator does not reveal its supersampling, so give that again.
        projection_geometry: A tomosipo, ASTRA or tomomotion projection geometry. With ASTRA's 2D
            geometries, volumes are ``(y, x)`` and projections ``(views, columns)``.
        voxel_supersampling: Sub-voxels along each axis; 1 by default.
        detector_supersampling: Sub-pixels along each axis; 1 by default. As in ASTRA, model
            ``"astra"`` uses sub-pixels in ``A`` and sub-voxels in ``A.T``. The other models use
            both in both directions, and so stay matched. A 2D scan is supersampled within its
            plane only.
        additive: Whether calls add to ``out`` instead of overwriting it; not by default.
        model: ``"astra"`` (the default), ``"joseph"``, ``"voxel"``, ``"siddon"``, ``"distance"``
            or ``"footprint"``.
        gradient: ``"exact"``, the derivative of the discrete operator, or ``"continuous"``, the
            G-matrix gradient from central differences of the data. The default is ``"exact"`` for
            the first three models; the others have only ``"continuous"``.
        backend: ``"native"`` (the default) for tomomotion's kernels, or ``"astra"`` for ASTRA's
            GPU projectors, with model ``"astra"`` and the continuous gradient.
        backward: What takes the gradient in the volume, in ``backward()`` and in ``wls``:
            ``"adjoint"`` (the default), which is exact, or ``"transpose"``, which is ``A.T`` as in
            tomosipo, and several times as quick. The gradient of ``A.T`` is then ``A``. The two
            differ only for model ``"astra"``.

    Examples:
        >>> pg = astra.create_proj_geom("parallel3d", 1, 1, 8, 12, [0, np.pi / 2])
        >>> A = tm.operator(astra.create_vol_geom(8, 8, 8), pg)
        >>> shift = torch.zeros(3, requires_grad=True)
        >>> y = A(torch.ones(A.domain_shape), pose=tm.Pose(translation=shift))
        >>> y.square().sum().backward()
        >>> y.shape, y.max().item(), shift.grad.shape
        (torch.Size([8, 2, 12]), 8.0, torch.Size([3]))
    """
    source: Any = volume_geometry
    kernels: Kernels | None = None
    if isinstance(source, Operator) or hosts.is_tomosipo_operator(source):
        if projection_geometry is not None:
            raise TypeError("An operator brings its own geometries; leave out projection_geometry.")
        additive = source.additive if additive is None else additive
        if isinstance(source, Operator):
            inherited = source.replace(model=model)
            volume_geometry, projection_geometry = source._given
            if voxel_supersampling is None:
                voxel_supersampling = source.voxel_supersampling
            if detector_supersampling is None:
                detector_supersampling = source.detector_supersampling
            backward = source.backward if backward is None else backward
            model, kernels = inherited.model, source.kernels
            gradient = inherited._requested_gradient if gradient is None else gradient
        else:
            volume_geometry, projection_geometry = source.domain, source.range
    elif projection_geometry is None:
        raise TypeError(
            "Give a volume geometry and a projection geometry, or one forward operator of "
            f"tomosipo or tomomotion; got only a {type(source).__name__}."
        )

    model = "astra" if model is None else model
    is_bridged = isinstance(getattr(kernels, "local", kernels), BridgedKernels)
    if backend == "astra":
        if model != "astra" or gradient not in (None, "continuous"):
            raise ValueError("backend='astra' has only model='astra' and gradient='continuous'.")
        kernels, gradient = astra_kernels(), "continuous"
    elif backend == "native":
        kernels = None
    elif backend is not None:
        raise ValueError(f"backend must be 'native' or 'astra', not {backend!r}.")
    elif is_bridged and (model, gradient) != (source.model, source.gradient):
        raise ValueError(
            "A bridged operator has only its own model and gradient. "
            "Add backend='native' to choose among tomomotion's."
        )

    return Operator(
        volume_geometry,
        projection_geometry,
        1 if voxel_supersampling is None else voxel_supersampling,
        1 if detector_supersampling is None else detector_supersampling,
        bool(additive),
        model=model,
        gradient=gradient,
        backward="adjoint" if backward is None else backward,
        kernels=kernels,
    )
