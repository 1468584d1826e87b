"""From X to stage inputs: roles, types, missing rows and encoding."""

from .coding import Coded, Coding
from .containers import as_container, is_partitioned, split_by_density, take_rows
from .disguise import refuse_disguises, refuse_generated_as_y
from .encoding import Encoder, UnseenCategory, control_solver, has_many_levels
from .features import as_in_fit, fit_method, predict_method, remember_features
from .labels import BLANKS, level_key, match
from .named import Named
from .outcome import binary_levels, is_zero_one, name_of, read_outcome
from .parsing import as_floats, is_category_dtype, is_number_dtype
from .roles import Columns, Roles, find_columns, resolve_roles, unassigned
from .row_rules import (
    BY_STAGE_ADVICE,
    DROP_ADVICE,
    MIN_ROWS,
    Gap,
    GapCounts,
    RowFilter,
    check_clusters,
    column_gaps,
    read_rows,
    refuse_missing,
    use_rows,
    without_gaps,
)
from .sample import Sample
from .table import Table, label_codes
from .time_order import cluster_codes, time_directions
from .weights import all_weights, has_weight, read_weights, weight_column
