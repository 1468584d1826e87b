"""The linear-in-means model."""
