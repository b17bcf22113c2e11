"""The BASS wire protocol, as docs/protocol.md specifies it."""
