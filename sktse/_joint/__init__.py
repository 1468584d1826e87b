"""Several fits on one data set."""

from .joint_fit import JointFit
