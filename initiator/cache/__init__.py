"""The byte cache: a Device on a Device that moves only the bytes that changed."""
