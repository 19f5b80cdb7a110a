"""Images and figures as PNG."""

import io
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LARGEST = 1024  # pixels a side, which keeps a report small enough to send


def to_png(figure: "Figure") -> bytes:
    """A figure, which is then closed."""
    from matplotlib import pyplot

    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=160)
    pyplot.close(figure)
    return file.getvalue()


def grey_png(image: np.ndarray, window: tuple[float, float] | None = None) -> bytes:
    """An image with its first row on top. By default its window is nearly its whole range."""
    from PIL import Image

    low, high = window or choose_window([image])
    grey = np.nan_to_num((image - low) / ((high - low) or 1)).clip(0, 1)
    picture, file = Image.fromarray((255 * grey).round().astype(np.uint8)), io.BytesIO()
    picture.thumbnail((_LARGEST, _LARGEST))
    picture.save(file, "png")
    return file.getvalue()


def choose_window(images: list[np.ndarray]) -> tuple[float, float]:
    """The values to show as black and as white."""
    low, high = np.nanpercentile(np.concatenate(images, axis=None), (2, 99.9))
    return float(low), float(high)
