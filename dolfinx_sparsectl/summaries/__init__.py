"""What is reported of a solve: its numbers, its devices and its sensors."""
