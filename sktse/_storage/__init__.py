"""What a pickle holds, and how older ones are opened."""

from . import plain_values
from .release_0_1 import restore_old_paths
from .state import Fields, Stored, publish, record, stand_in
