"""First stages whose draws come from a posterior or a sampler."""
