"""The ring: unflushed changes, kept in memory that outlives a killed export."""

from bassline.initiator.disks.ring.device import Ringed
from bassline.initiator.disks.ring.folder import Rings

__all__ = ["Ringed", "Rings"]
