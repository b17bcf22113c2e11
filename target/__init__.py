"""The target: the daemon on the storage node. Nothing here is public API."""
