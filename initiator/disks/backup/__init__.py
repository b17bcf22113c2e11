"""Backups: a chain of qcow2 images in a folder, each with what has changed since the one before."""
