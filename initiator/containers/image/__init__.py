"""The container image format. docs/container-format.md specifies it."""
