"""Many files at once, in the order of the disk. docs/batch.md describes it."""
