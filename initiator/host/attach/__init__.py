"""An export as a block device of this host."""
