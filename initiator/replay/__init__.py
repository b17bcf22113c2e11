"""Replays a recorded workload on a volume, and measures it."""
