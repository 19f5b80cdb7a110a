"""One scan on several processes or machines, through ``torch.distributed``."""

from typing import Any

import torch.distributed as dist

from .operators import Operator, check_operator
from .operators.sharding import ShardedKernels

__all__ = ["shard"]


def shard(A: Operator, *, group: Any = None) -> Operator:
    """The same operator, with its views divided among the ranks of a process group.

    Every rank makes the same calls with the same arguments, works on its own views, and receives
    the whole result. That holds for gradients, reconstructions and estimators too, so optimisers
    on different ranks stay in step without further communication.

    Args:
        A: The operator for the whole scan.
        group: The process group; by default all ranks. gloo serves CPU tensors and NCCL CUDA ones.

    Examples:
        >>> torch.distributed.init_process_group()  # under torchrun  # doctest: +SKIP
        >>> x = tm.fdk(tm.distributed.shard(A), y)  # doctest: +SKIP
    """
    check_operator(A)
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError(
            "There is no process group. Start the script with torchrun, and call "
            "torch.distributed.init_process_group() before shard()."
        )
    if dist.get_rank(group) < 0:
        raise ValueError("This process is not a member of group.")
    local = A.kernels.local if isinstance(A.kernels, ShardedKernels) else A.kernels
    return A.with_kernels(ShardedKernels(local, group))
