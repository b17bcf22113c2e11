"""A writable file system over an image, which stores only what differs from it."""
