"""A local copy of what has been read of an image, which mounts share."""
