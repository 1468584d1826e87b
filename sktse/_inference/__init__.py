"""Arrays in, arrays out: simulation, debiasing, distributions and diagnostics."""
