"""qcow2 chains and overlays, and what those two share."""
