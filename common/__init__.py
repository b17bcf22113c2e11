"""What the target and the initiator share. Nothing here is public API."""
