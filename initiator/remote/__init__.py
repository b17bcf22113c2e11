"""Volumes on a target, as Devices that outlive their connection."""
