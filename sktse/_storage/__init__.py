"""What a pickle holds, and how older ones are opened."""

from .release_0_1 import restore_old_paths
from .state import Stored, migration, publish, record
