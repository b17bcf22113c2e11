"""Container images: a file system that is fetched on demand, with a writable upper."""
