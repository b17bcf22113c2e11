"""Builds the C kernels. Everything else is in pyproject.toml."""

from setuptools import setup

setup(cffi_modules=["common/kernels/build.py:builder"])
