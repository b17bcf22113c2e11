"""FUSE, spoken directly on /dev/fuse, since the libraries do not offer passthrough."""
