"""The controls' nonlinear effects, which a flexible first stage would take for signal."""
