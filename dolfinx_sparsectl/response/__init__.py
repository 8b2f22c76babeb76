"""The PDE as linear maps on real blocks."""
