"""The true PDE over a horizon: its data at any time, and sweeps forward and back."""
