"""Loops over bytes, bits and table entries, in C. build.py lists their interfaces."""

from bassline.common.kernels._native import ffi, lib

__all__ = ["ffi", "lib"]
