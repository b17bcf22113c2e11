"""A writable layer over any read-only Device, which copies after it has written."""
