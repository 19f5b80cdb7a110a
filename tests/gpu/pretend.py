"""A second device for machines that have only a CPU.

Its tensors say that they are on ``meta``, but hold values, so estimators can branch on them. As on
a GPU, mixing them with CPU tensors or handing them to NumPy raises, and so does whatever CUDA
refuses under ``torch.use_deterministic_algorithms``. Whatever would make the host wait for a GPU
is recorded.
"""

import contextlib
import os
import re
import traceback
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from tomomotion import backend

DEVICE = torch.device("meta")

aten = torch.ops.aten
_PACKAGE = os.path.dirname(backend.__file__) + os.sep
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_WAITING = (
    aten._local_scalar_dense,
    aten._linalg_check_errors,
    aten.equal,
    aten.masked_select,
    aten.nonzero,
    aten._unique2,
    aten.unique_consecutive,
    aten.unique_dim,
    aten.bincount,
    # These check their results on the host, inside the one operation.
    aten._linalg_eigh,
    aten._linalg_svd,
    aten.linalg_pinv,
    aten.linalg_lstsq,
)

# What torch.use_deterministic_algorithms documents as raising on CUDA, by the names of aten.
_NOT_DETERMINISTIC = re.compile(
    r"(avg_pool3d|_?adaptive_(avg_pool[23]|max_pool2)d|fractional_max_pool.d|reflection_pad.d"
    r"|upsample_(bi|tri)?(linear|cubic).d(_aa)?|grid_sampler_.d|_ctc_loss|_embedding_bag)_backward"
    r"|max_unpool.d|nll_loss(2d)?_forward|put_?|histc"
)


def _is_deterministic(func, args):
    op = func.overloadpacket
    if op in (aten.median, aten.nanmedian):
        return len(args) == 1  # with a dimension it also returns indices
    if op in (aten.cumsum, aten.cumsum_):
        return not (args[0].is_floating_point() or args[0].is_complex())
    if op is aten.bincount:
        return len(args) == 1 or args[1] is None
    if op in (aten.scatter_reduce, aten.scatter_reduce_):
        return args[4] != "prod"
    return not _NOT_DETERMINISTIC.fullmatch(op.__name__)


class Elsewhere(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        self = Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            strides=values.stride(),
            storage_offset=values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )
        torch._C._set_conj(self, values.is_conj())
        torch._C._set_neg(self, values.is_neg())
        self.held = values
        return self

    def __repr__(self):
        return f"Elsewhere({self.held})"

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _Operations([]).__torch_dispatch__(func, types, args, kwargs)


def _leaves(values):
    """This and ``_map`` stand in for torch's pytrees, which would double the time of a test."""
    for each in values:
        if isinstance(each, list | tuple):
            yield from _leaves(each)
        else:
            yield each


def _map(kind, function, tree):
    if isinstance(tree, kind):
        return function(tree)
    if isinstance(tree, dict):
        return {name: _map(kind, function, each) for name, each in tree.items()}
    if isinstance(tree, list | tuple):
        build = getattr(tree, "_make", type(tree))  # that of a named tuple
        return build([_map(kind, function, each) for each in tree])
    return tree


def _unwrap(tree):
    return _map(Elsewhere, lambda tensor: tensor.held, tree)


def _is_on_cpu(value):
    """torch lets a CPU tensor without dimensions act as a number."""
    return isinstance(value, Tensor) and not isinstance(value, Elsewhere) and value.ndim > 0


def _place(op):
    """The package's innermost line on the stack, in a list that is empty if there is none."""
    for frame, line in traceback.walk_stack(None):
        if frame.f_code.co_filename.startswith(_PACKAGE):
            return [f"{op} at {frame.f_code.co_filename.removeprefix(_PACKAGE)}:{line}"]
    return []


class _Operations(TorchDispatchMode):
    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, op = dict(kwargs or {}), func.overloadpacket
        operands, target = [*_leaves((args, *kwargs.values()))], kwargs.get("device")
        there = any(isinstance(each, Elsewhere) for each in operands)
        if not there and target != DEVICE:
            return func(*args, **kwargs)
        if func.namespace == "tomomotion":  # written in Python, so it is under test too
            with self:
                return func._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)

        if there and not _is_deterministic(func, args):
            raise RuntimeError(f"{func} would raise on CUDA with deterministic algorithms.")

        lands_there = target in (None, DEVICE)
        if op in (aten._to_copy, aten.copy_):
            source, blocking = args[0], not kwargs.get("non_blocking")
            if op is aten.copy_:
                source, lands_there = args[1], isinstance(args[0], Elsewhere)
                blocking = not any(args[2:])
            waits = not lands_there or (blocking and _is_on_cpu(source))
        elif op in _INDEXING and isinstance(args[0], Elsewhere):
            self.refuse(func, args[2:])
            indices = [index for index in args[1] if index is not None]
            waits = any(_is_on_cpu(index) or index.dtype == torch.bool for index in indices)
        else:
            self.refuse(func, operands)
            counts_there = func is aten.repeat_interleave.Tensor and not kwargs.get("output_size")
            waits = op in _WAITING or counts_there
        if waits:
            self.waits.extend(_place(op))

        on_cpu = kwargs if target is None else {**kwargs, "device": "cpu"}
        result = func(*_unwrap(args), **_unwrap(on_cpu))
        if not lands_there:
            return result
        result = _map(Tensor, Elsewhere, result)
        if not (func.is_view or func._schema.is_mutable):
            return result
        return return_and_correct_aliasing(func, args, kwargs, result)

    @staticmethod
    def refuse(func, operands):
        generator = any(isinstance(each, torch.Generator) for each in operands)
        if generator or any(map(_is_on_cpu, operands)):
            raise RuntimeError(f"{func} got operands on two devices.")


class _Functions(TorchFunctionMode):
    """The few functions that would drop or refuse values before the dispatcher sees them."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        there = bool(args) and isinstance(args[0], Elsewhere)
        if there and func == Tensor.is_meta.__get__:
            return False
        if there and func is Tensor.tolist:
            return args[0].detach().cpu().tolist()
        if there and func is Tensor.__format__:
            return format(args[0].detach().cpu(), args[1])
        if there and func is Tensor.numpy and kwargs.get("force"):
            return args[0].detach().cpu().numpy()
        if there and func is Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": DEVICE, **kwargs}
            func, args = torch.tensor, args[1:]
        if there and func in (Tensor.__getitem__, Tensor.__setitem__):
            args = args[0], _index_tensors(args[1]), *args[2:]
            if func is Tensor.__setitem__ and not isinstance(args[2], Tensor):
                args = *args[:2], args[0].new_full((), args[2])
        if func in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")) == str(DEVICE):
            if isinstance(args[0], Tensor):
                return args[0].to(DEVICE, kwargs.get("dtype"))
            return func(*args, **{**kwargs, "device": "cpu"}).to(DEVICE)
        return func(*args, **kwargs)


def _index_tensors(key):
    if isinstance(key, tuple):
        return tuple(map(_index_tensors, key))
    return torch.tensor(key) if isinstance(key, list) else key


@contextlib.contextmanager
def second_device():
    """Makes ``DEVICE`` work, and gives a list of the places where the package waits for it."""
    run, waits = backend._run, []

    def run_on_values(*args):
        tensors = [each for each in _leaves(args) if isinstance(each, Tensor)]
        if len({tensor.device for tensor in tensors}) > 1:
            raise RuntimeError("A kernel got operands on two devices.")
        run(*_unwrap(args))

    with mock.patch.object(backend, "_run", run_on_values), _Functions(), _Operations(waits):
        yield waits


class Float64Results(TorchDispatchMode):
    """Lists in ``places`` the new float64 tensors on the device with ``least`` elements or more."""

    def __init__(self, least):
        super().__init__()
        self.least, self.places = least, []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        is_double = isinstance(result, Elsewhere) and result.dtype == torch.float64
        if is_double and result.numel() >= self.least and not func.is_view:
            self.places.extend(_place(func.overloadpacket))
        return result
