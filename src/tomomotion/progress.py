"""The progress bar, history and callback that the estimators and ``wls`` share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from tqdm.auto import tqdm

from .geometry import Deformation, PartMotion, Pose


@dataclass(frozen=True, eq=False)
class Step:
    """What an estimator's callback receives. Returning True from it ends the estimate early.

    Attributes:
        iteration: The number of calls before this one.
        stage: The name of the current part of the work.
        loss: The current loss, which is comparable only within a stage.
        pose: The current estimate.
    """

    iteration: int
    stage: str
    loss: float
    pose: Pose | PartMotion | Deformation


Callback = Callable[[Step], Any]


class Monitor:
    """A context manager that reports on ``total`` units of work.

    ``progress=None`` draws the bar only on a terminal or in a notebook.
    """

    def __init__(
        self, name: str, total: float, progress: bool | None, callback: Callable[..., Any] | None
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, not {type(callback).__name__}.")
        self.history: list[float] = []
        self.stopped = False
        self._callback = callback
        self._bar = tqdm(
            desc=name,
            total=total,
            disable=None if progress is None else not progress,
            bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}",
        )

    def step(
        self, loss: float, pose: Pose | PartMotion | Deformation, *, stage: str, advance: float
    ) -> bool:
        """Record a step, and return whether the callback has asked to stop."""
        self.history.append(float(loss))
        self._bar.set_postfix_str(f"{stage} loss {self.history[-1]:.4g}", refresh=False)
        self.advance(advance)
        return self.call(
            lambda: [Step(len(self.history) - 1, stage, self.history[-1], pose.detach())]
        )

    def call(self, arguments: Callable[[], Sequence[Any]]) -> bool:
        """Call the callback, if any, with ``*arguments()``. Return whether it has asked to stop."""
        if self._callback is not None and not self.stopped:
            self.stopped = _is_true(self._callback(*arguments()))
        return self.stopped

    def advance(self, work: float) -> None:
        """Move the bar without recording a step."""
        self._bar.update(min(work, self._bar.total - self._bar.n))

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None and not self.stopped:
            self.advance(self._bar.total)
        self._bar.close()


def _is_true(answer: Any) -> bool:
    """Whether a callback returned a true boolean. One that logs or plots returns all sorts."""
    is_boolean = isinstance(answer, bool) or "bool" in str(getattr(answer, "dtype", ""))
    return is_boolean and bool(answer)
