"""Estimates with their intervals, a class for each way to build one."""
