"""A linear PDE and its adjoint, as maps on real blocks: settled, or at a shift in time."""
