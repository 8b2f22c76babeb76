"""The paper's problems, in which a price β chooses the actuators."""
