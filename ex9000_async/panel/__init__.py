"""Named points, their current values and their rules, on the bus's public API alone."""
