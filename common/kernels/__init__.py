"""Loops over bytes, bits and table entries, in C. kernels.h is their interface."""

from bassline.common.kernels._native import ffi, lib

__all__ = ["ffi", "lib"]
