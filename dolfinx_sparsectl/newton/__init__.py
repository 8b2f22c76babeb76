"""The true nonlinear PDE: its residual, its Jacobians, and Newton's method for many cases."""
