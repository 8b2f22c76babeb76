"""The true PDE and its adjoint on real blocks: linear or nonlinear, and settled or in time."""
