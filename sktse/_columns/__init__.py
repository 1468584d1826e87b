"""From X to stage inputs: roles, types, missing rows and encoding."""

from .encoding import Encoder, check_size, control_solver
from .features import check_features, fit_method
from .named import Named
from .parsing import as_floats, as_vector, check_alignment, factorize
from .roles import Columns, Roles, resolve_roles
from .sample import Sample, read_weights, refuse_missing
from .table import Table, as_container, split_by_density, take_rows
