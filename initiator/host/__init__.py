"""The daemon on a compute host: its life, control socket, NBD server and kernel devices."""
