"""Linear algebra, covariances and index models, shared by every layer above."""
