"""Measures of similarity, sharpness and image quality."""

from .similarity import gradient_ncc, mse, ncc

__all__ = ["gradient_ncc", "mse", "ncc"]
