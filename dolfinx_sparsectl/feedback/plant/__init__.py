"""Any PDE in short steps on the whole mesh, as the plant of a simulation."""
