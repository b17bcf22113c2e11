"""Bassline's initiator. The names below are the whole public Python API: see docs/api.md."""

from bassline.common.device import Device, Extent
from bassline.common.errors import (
    BasslineError,
    BusyError,
    DeniedError,
    ExistsError,
    FencedError,
    InvalidError,
    LinkError,
    NoSpaceError,
    NotFoundError,
    StorageError,
    UnsupportedError,
)
from bassline.initiator.api import Initiator, open_device
from bassline.initiator.settings import Settings

__all__ = [
    "BasslineError",
    "BusyError",
    "DeniedError",
    "Device",
    "ExistsError",
    "Extent",
    "FencedError",
    "Initiator",
    "InvalidError",
    "LinkError",
    "NoSpaceError",
    "NotFoundError",
    "Settings",
    "StorageError",
    "UnsupportedError",
    "open_device",
]
