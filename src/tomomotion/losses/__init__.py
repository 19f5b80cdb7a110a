"""Measures of similarity, sharpness and image quality."""

from .quality import ssim
from .sharpness import gradient_entropy, negative_variance, total_variation
from .similarity import gradient_ncc, mse, ncc

__all__ = [
    "gradient_entropy",
    "gradient_ncc",
    "mse",
    "ncc",
    "negative_variance",
    "ssim",
    "total_variation",
]
