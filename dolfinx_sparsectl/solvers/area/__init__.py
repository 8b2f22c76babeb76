"""The best layout of an area: its convex relaxation, and the rounding of that."""
