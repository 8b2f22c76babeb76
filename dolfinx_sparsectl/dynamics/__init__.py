"""The PDE in time: shifted solves, its projection on a small basis, and runs on the whole mesh."""
