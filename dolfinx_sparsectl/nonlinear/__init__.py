"""Designs for a nonlinear PDE: on its linearisations, and then by its true adjoints."""
