"""Any pair of stages, by simulating the score."""
