"""From a SOURCE to an open Device: settings, opening, and the work on whole volumes."""
