"""A Clayton copula on GARCH margins."""
