"""A running export: its life, its control socket and what it reports."""
