"""Images that stay on disk until they are asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .files import FileError, check_length, check_size, reading


@dataclass(frozen=True, eq=False, repr=False)
class Stack:
    """Images of one size, as a file or a series of files stores them.

    Attributes:
        names: What to call each image in a message.
        shape: The rows and columns of an image.
        dtype: The type of their values.
        load: Reads a slice of the rows of some images, as ``(images, rows, columns)``.
        files: The files that hold the images.
    """

    names: Sequence[str]
    shape: tuple[int, int]
    dtype: np.dtype
    load: Callable[[np.ndarray, slice], np.ndarray]
    files: Sequence[Path] = ()

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Stack({len(self)} images of {self.shape}, {self.dtype})"

    def read(self, images: Any = None, rows: slice = slice(None)) -> np.ndarray:
        """``(images, rows, columns)``: by default all of them."""
        images = np.arange(len(self)) if images is None else np.asarray(images)
        return self.load(images, slice(*rows.indices(self.shape[0])[:2]))

    def select(self, images: np.ndarray) -> "Stack":
        """Some of the images."""
        names = [self.names[index] for index in images]
        return replace(self, names=names, load=lambda some, rows: self.load(images[some], rows))

    def transposed(self) -> "Stack":
        """The images with their rows and columns exchanged."""

        def load(images: np.ndarray, rows: slice) -> np.ndarray:
            return np.stack([self.read([index])[0, :, rows].T.copy() for index in images])

        return replace(self, shape=self.shape[::-1], load=load)

    def as_sinogram(self) -> "Stack":
        """The rows of the only image, each as an image of its own."""
        return from_array(self.read().swapaxes(0, 1), self.names[0], self.files)


def from_frames(
    path: Path,
    shape: Sequence[int],
    dtype: Any,
    frame: Callable[[int, slice], np.ndarray],
) -> Stack:
    """The ``(images, rows, columns)`` of one file, where ``frame`` reads some rows of one."""
    count, *size = map(int, shape)
    check_size(path, count, *size)
    dtype = _real(dtype, path)

    def load(images: np.ndarray, rows: slice) -> np.ndarray:
        result = np.empty((len(images), rows.stop - rows.start, size[1]), dtype)
        with reading(path):
            for target, index in zip(result, images, strict=True):
                target[:] = frame(int(index), rows)
        return result

    return Stack(_names(path.name, count), (size[0], size[1]), dtype, load, [path])


def from_bytes(path: Path, shape: Sequence[int], dtype: Any, offset: int) -> Stack:
    """Uncompressed images, one after another. They are read, since a map would stay resident."""
    count, height, width = map(int, shape)
    check_size(path, count, height, width)
    row_bytes = width * np.dtype(dtype).itemsize
    check_length(path, offset + count * height * row_bytes)

    def frame(index: int, rows: slice) -> np.ndarray:
        start, length = offset + (index * height + rows.start) * row_bytes, rows.stop - rows.start
        return np.fromfile(path, dtype, length * width, offset=start).reshape(length, width)

    return from_frames(path, shape, dtype, frame)


def from_array(array: Any, name: str, files: Sequence[Path] = ()) -> Stack:
    """The images of an array or an HDF5 dataset with two or three dimensions."""
    if array.ndim not in (2, 3):
        raise FileError(f"{name} must hold images, but has shape {tuple(array.shape)}.")
    count, *size = (1, *array.shape)[-3:]
    check_size(name, count, *size)

    def load(images: np.ndarray, rows: slice) -> np.ndarray:
        with reading(name):
            if array.ndim == 2:
                return np.asarray(array[rows])[None][images]
            # HDF5 reads a range far sooner than a list, and takes a list only in order.
            wanted, order = np.unique(images, return_inverse=True)
            is_range = wanted[-1] - wanted[0] == len(wanted) - 1
            return array[slice(wanted[0], wanted[-1] + 1) if is_range else wanted, rows][order]

    return Stack(_names(name, count), (size[0], size[1]), _real(array.dtype, name), load, files)


def concatenate(stacks: Sequence[Stack]) -> Stack:
    """The images of several files, one file after another."""
    first = stacks[0]
    if len(stacks) == 1:
        return first
    for stack in stacks:
        if stack.shape != first.shape:
            raise FileError(
                f"{stack.names[0]} has {stack.shape[0]} × {stack.shape[1]} pixels, but "
                f"{first.names[0]} has {first.shape[0]} × {first.shape[1]}."
            )
    starts = np.cumsum([0, *map(len, stacks)])
    dtype = np.result_type(*{stack.dtype for stack in stacks})

    def load(images: np.ndarray, rows: slice) -> np.ndarray:
        result = np.empty((len(images), rows.stop - rows.start, first.shape[1]), dtype)
        owners = np.searchsorted(starts, images, "right") - 1
        for owner in np.unique(owners):
            own = owners == owner
            result[own] = stacks[owner].load(images[own] - starts[owner], rows)
        return result

    names = [name for stack in stacks for name in stack.names]
    return Stack(names, first.shape, dtype, load, [f for stack in stacks for f in stack.files])


def _names(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}[{index}]" for index in range(count)]


def _real(dtype: Any, where: object) -> np.dtype:
    if np.dtype(dtype).kind not in "biuf":
        raise FileError(f"{where} holds values of type {dtype}, not real numbers.")
    return np.dtype(dtype).newbyteorder("=")
