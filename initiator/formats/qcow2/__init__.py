"""qcow2 chains, on Devices. docs/chains.md describes them."""
