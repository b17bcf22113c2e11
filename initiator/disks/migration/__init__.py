"""Migratable disks: several exports serve one volume, which goes to whichever has a request."""

from bassline.initiator.disks.migration.custodian import OpenStack
from bassline.initiator.disks.migration.device import Migratable
from bassline.initiator.disks.migration.opening import open_migratable, require_migratable

__all__ = ["Migratable", "OpenStack", "open_migratable", "require_migratable"]
