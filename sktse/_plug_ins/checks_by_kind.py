"""The checks that a plug-in gets for what it is, whichever class it has."""

from .._columns import Sample
from .._first_stage import FirstStage
from .._numerics import Array
from .declaration import Declaration
from .layout import Layout
from .offset_checks import check_offset
from .users_plug_in import check_declaration
from .weight_checks import check_weights


def check_plug_in(
    layout: Layout,
    declaration: Declaration,
    sample: Sample,
    *,
    stage: FirstStage,
    prediction: Array,
) -> None:
    """Refuse or warn, once the first `stage` is fitted."""
    if declaration.is_users:
        check_declaration(layout.plug_in, declaration, sample, prediction)
    if layout.is_offset:
        check_offset(layout, sample, stage, prediction)
    if layout.is_weights:
        check_weights(layout, sample, stage, prediction)
