"""The second stage's terms, from a formula that is rebuilt at each draw."""

import ast
import operator
from collections.abc import Callable, Mapping
from functools import cache, reduce
from itertools import compress
from typing import Any

import numpy as np

from .._checks import listing
from .._columns import Columns, Encoder, Roles, Sample, Table, find_columns, resolve_roles
from .._first_stage import FirstStage
from .._formula import (
    INTERCEPT,
    Evaluator,
    FactorReader,
    Plan,
    Product,
    Term,
    Value,
    build,
    check_size,
    column_code,
    import_formulaic,
    label,
    parse_side,
    reads,
    refuse_other_rows,
    scan,
    split_offsets,
    substitute,
    tree,
    words,
)
from .._numerics import Array, Matrix
from .._solvers import least_squares
from .._warnings import SecondStageWarning, warn
from .declaration import Declaration, Outline, Trace
from .mills import Mills
from .plug_in import PlugIn, Values
from .symbols import Symbol
from .terms_0_2 import upgrade_terms
from .terms_plan import TermsPlan

_MILLS = "inverse_mills"


class Terms(PlugIn):
    """Interactions, squares and logs of predictions and residuals, rebuilt at each draw.

    The formula is over X's columns, and these: `<column>_prediction` and `<column>_residual` for a
    generated column, and `inverse_mills`, which selects rows as `plug_in="mills"` does. With
    `Estimated` or `Parameter`, a column's own name stands for its estimate.

    A term without a generated column is a control, in both stages, unless it is made of
    `second_stage_only` columns or instruments. Other `controls` stay in both stages too. While
    `controls` is None, so is a column with no role that only appears beside a generated one.

    It warns of the forbidden regression: a curve in the prediction of an observed column, which is
    not the prediction of that curve. It needs formulaic, the extra `formula`.

    Parameters
    ----------
    formula : str
        The right side of a formula, read as `SimulatedTwoStage` reads its own: `a:b` is a product,
        `a*b` is `a + b + a:b`, and `d_residual^2` a square. `offset(log(exposure))` has a
        coefficient of 1. A prediction or a residual may go through arithmetic, logic and functions
        such as log or logit, but not through one that learns from the rows, such as scale or bs.

    See Also
    --------
    PlugIn : For terms that no formula can say.

    References
    ----------
    Wooldridge (2015), *Control Function Methods in Applied Econometrics*.

    Examples
    --------
    >>> from sktse import SimulatedTwoStage, Terms
    >>> from sktse.datasets import make_design_a
    >>> data = make_design_a(2000, random_state=0)
    >>> model = SimulatedTwoStage(generated="d", plug_in=Terms("d * d_residual"))
    >>> model.fit(data.X, data.y).coef_names_.tolist()
    ['d', 'd_residual', 'd:d_residual']
    """

    _stored = (
        "_generated",
        "_estimates",
        "_moving",
        "_offsets",
        "_still",  # this and the next are release 0.2's
        "_indicators",
        "_places",
        "_has_mills",
        "_recipes",
        "_memory",
        "_variables",
        "_fixed_to_rows",
        "_table_names",
    )
    _variables: dict[str, Any]
    _has_mills = False

    def __init__(self, formula: str) -> None:
        self.formula = formula

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_still" in vars(self):
            upgrade_terms(self.__dict__)

    def columns(self, predicted: Values, observed: Values) -> Values:
        """The terms that hold a generated column.

        Parameters
        ----------
        predicted, observed : dict of ndarray
            As in `PlugIn`.

        Returns
        -------
        dict of ndarray of shape (n_rows, n_draws) or (n_rows, 1)
        """
        values = self._values(predicted, observed)
        names = dict(zip(self._generated, predicted, strict=True))
        return {names.get(n, n): _product(factors, values) for n, factors in self._moving.items()}

    def offset(self, predicted: Values, observed: Values) -> Array | None:
        """The sum of the `offset(...)` terms.

        Parameters
        ----------
        predicted, observed : dict of ndarray
            As in `PlugIn`.

        Returns
        -------
        ndarray of shape (n_rows, n_draws), or None
        """
        if not self._offsets:
            return None
        values = self._values(predicted, observed)
        return np.asarray(sum(_product([code], values) for code in self._offsets))

    def _values(self, predicted: Values, observed: Values) -> Callable[[str], Array]:
        """From a name in the formula to its values."""
        variable = self._variables_from(predicted, observed)

        @cache
        def value(name: str) -> Array:
            return Mills().columns(predicted, observed)[name] if name == _MILLS else variable(name)

        return value

    def _variables_from(
        self, predicted: Mapping[str, Any], observed: Mapping[str, Any]
    ) -> Callable[[str], Any]:
        """The same, for arrays or symbols, and for every name but the Mills ratio's."""
        if len(predicted) > len(self._generated):
            raise ValueError(
                f"Terms needs one regressor for each generated column, and "
                f"{listing(self._generated)} make {len(predicted)}. Give each level a column."
            )
        keys = dict(zip(self._generated, predicted, strict=True))

        def variable(name: str) -> Any:
            stem, _, suffix = name.rpartition("_")
            if name in keys:
                return (predicted if name in self._estimates else observed)[keys[name]]
            if stem in keys and suffix == "prediction":
                return predicted[keys[stem]]
            if stem in keys and suffix == "residual":
                return observed[keys[stem]] - predicted[keys[stem]]
            return observed[name]

        return variable

    @property
    def _declaration(self) -> Declaration:  # type: ignore[override]
        return Declaration(selects=self._has_mills)

    def _declare(self, sample: Sample, wants_root: bool = False) -> Declaration:
        """Its kind follows from its parsed terms, evaluated on symbols."""
        if self._overrides(Terms):
            return super()._declare(sample, wants_root)
        generated = sample.generated_names
        predicted = {name: Symbol.predicted(name) for name in generated}
        observed = {name: Symbol.observed(name) for name in [*generated, *self.extra_columns]}
        variable = self._variables_from(predicted, observed)

        def symbol(name: str) -> Symbol:
            return Symbol.curve_in(predicted.values()) if name == _MILLS else variable(name)

        names = dict(zip(self._generated, generated, strict=True))
        columns = {
            names.get(name, name): _symbolic_product(factors, symbol)
            for name, factors in self._moving.items()
        }
        offset = sum((_symbolic_product([code], symbol) for code in self._offsets), Symbol.of(0))
        varying = [name for name, column in columns.items() if column.degree]
        if not (varying or offset.degree):
            raise ValueError(f"{self!r} needs a term from the first stage, and none is left.")
        outline = Outline(
            varying=varying,
            fixed=[name for name in columns if name not in varying],
            offset=offset.degree > 0 if self._offsets else None,
            weights=None,
            stand_for=list(map(self._stands_for, varying)),
        )
        return Declaration(
            kind=Trace(predicted, observed, columns, offset).proved_kind(outline),
            varying=outline.varying,
            fixed=outline.fixed,
            has_offset=bool(self._offsets),
            selects=self._has_mills,
        )

    def _resolve(
        self, table: Table, requested: Mapping[str, Columns], parameters: list[str]
    ) -> tuple[Table, Roles]:
        named, found = find_columns(table, requested)
        self._generated = [named.names[j] for j in found.get("generated", ())] + parameters
        self._estimates = [named.names[j] for j in found.get("estimates", ())] + parameters
        made = [f"{n}{end}" for n in self._generated for end in ("", "_prediction", "_residual")]
        terms, offsets = split_offsets(self._parse([*table.names, *made]))
        codes = [*(code for term in terms for code in term), *offsets]
        from_first_stage = self._first_stage_names(set(reads(*codes)), table)
        keys = [
            table.names.index(name) if table.labels is None and name in table.names else name
            for name in sorted(set(reads(*codes)) - from_first_stage)
        ]
        table, roles = resolve_roles(table, {**requested, "plug_in": keys})
        observed = set(self._generated) - set(self._estimates)
        drawn = from_first_stage - observed
        sorting = TermsPlan.of(table, roles, terms, drawn=drawn, observed=observed)
        sorting.add_terms(terms, found["instruments"], adds_controls=requested["controls"] is None)
        self._moving = sorting.moving
        known = {table.names[j] for j in roles.offset}  # as the formula has them already
        self._offsets = [sorting.elementwise(code) for code in offsets if label(code) not in known]
        moved = [code for factors in self._moving.values() for code in factors]
        self.extra_columns = sorted(set(reads(*moved, *self._offsets)) - from_first_stage)
        self._keep(sorting.plan)
        self._variables = dict.fromkeys(table.names[j] for j in roles.plug_in) | self._variables
        return sorting.built(self.extra_columns, has_parameters=bool(parameters))

    def _parse(self, known: list[str]) -> list[Term]:
        import_formulaic("Terms")
        if (terms := parse_side(self.formula, known, keeps_backticks=True)) is None:
            raise ValueError(
                "Terms takes a formula's right side, such as 'd * w + d_residual'; got "
                f"{self.formula!r}."
            )
        if INTERCEPT not in terms:
            raise ValueError(
                "Terms cannot remove the intercept. Give second_stage fit_intercept=False."
            )

        def as_generated(node: ast.expr) -> ast.expr | None:
            """log(q) is the generated column, if a formula has made one of that name."""
            name = label(ast.unparse(node))
            is_made = name in self._generated and not isinstance(node, ast.Name | ast.Constant)
            return tree(column_code(name)) if is_made else None

        return [tuple(substitute(code, as_generated) for code in term) for term in terms if term]

    def _keep(self, plan: Plan) -> None:
        """What makes the table's columns in new rows."""
        codes = [code for recipe in plan.recipes for code in recipe.codes]
        self._recipes = plan.recipes
        self._memory = plan.reader.memory
        self._places = {name: plan.reader.table.names.index(name) for name in reads(*codes)}
        self._variables = plan.variables(codes)
        self._fixed_to_rows = plan.reading_other_rows()
        self._table_names = plan.table_names

    def _first_stage_names(self, read: set[str], table: Table) -> set[str]:
        """Those that the first stage gives a value."""
        observed = {name for name in self._generated if name not in self._estimates}
        seen = {*observed, *(f"{name}_residual" for name in observed)}
        made = {*seen - observed, *(f"{name}_prediction" for name in self._generated), _MILLS}
        if twice := sorted(made & read & set(table.names)):
            raise ValueError(f"Terms makes {listing(twice)} itself. Drop or rename X's column.")
        moving = made | set(self._estimates)
        if not read & moving or read & {f"{name}_residual" for name in self._estimates}:
            raise ValueError(
                f"{self!r} needs a term from the first stage, which gives only "
                f"{listing(sorted(moving - {_MILLS}))} or, for selection, {_MILLS!r}."
            )
        self.uses_generated = bool(read & seen)
        return moving | observed

    def _reads(self) -> dict[str, Any]:
        return self._variables

    def _adapt(self, sample: Sample) -> None:
        """Leave out the levels' terms that earlier terms span, in the rows that are left."""
        table = sample.table.take(sample.second)
        pieces = [recipe.pieces[0] for recipe in self._recipes if isinstance(recipe, Product)]
        categories = [piece for piece in pieces if piece.labels is not None]
        levels = {column_code(name) for piece in categories for name in piece.names}
        families: dict[frozenset[str], dict[str, list[str]]] = {}
        for name, factors in sorted(self._moving.items(), key=lambda item: len(item[1])):
            family = families.setdefault(frozenset(factors) - levels, {})
            family[name] = reads(*(code for code in factors if code in levels))
        for family in families.values():
            columns = np.ones((table.n_rows, len(family)), order="F")
            for column, names in zip(columns.T, family.values(), strict=True):
                for name in names:
                    column *= table.values(table.names.index(name))
            kept = least_squares(Matrix.of(columns), np.ones(table.n_rows)).kept
            for name in compress(family, ~kept):
                del self._moving[name]

    def _derive(self, table: Table) -> Table:
        refuse_other_rows(self._fixed_to_rows)
        check_size(self._recipes, table.n_rows)
        reader = FactorReader(table, self._memory, places=self._places)
        return table.with_columns(build(self._recipes, reader))

    def _review(self, sample: Sample, prediction: Array, first_stage: FirstStage) -> dict[str, str]:
        observed = [name for name in self._generated if name not in self._estimates]
        predictions = {f"{name}_prediction" for name in observed if sample.first.any()}

        def symbol(name: str) -> Symbol:
            return Symbol.predicted(name) if name in predictions else Symbol.observed(name)

        for name, factors in self._moving.items():
            has_residual = set(reads(*factors)) & {f"{n}_residual" for n in observed}
            if not has_residual and not _symbolic_product(factors, symbol).is_linear:
                warn(
                    f"{name!r} is a curve in a prediction. If y depends on the column itself, this "
                    "is the forbidden regression, and it is inconsistent. Use the observed column "
                    "in the curve, beside its residual; or make the curve a generated column of "
                    "its own. The term is right only if y depends on the column's mean.",
                    SecondStageWarning,
                )
        return {}

    def _describe(self) -> str:
        return f"terms {self.formula}"

    def _stands_for(self, column: str) -> str:
        return column.removesuffix("_prediction")

    def _first_stage(self, given: Any) -> FirstStage:
        self._has_mills = isinstance(self.formula, str) and _MILLS in words(scan(self.formula))
        return Mills()._first_stage(given) if self._has_mills else super()._first_stage(given)

    def _selector(self, table: Table, generated: list[int], y: Table) -> Encoder | None:
        return Mills()._selector(table, generated, y) if self._has_mills else None

    def _selected(self, selector: Encoder | None, table: Table, known: Array) -> Array:
        return (Mills() if self._has_mills else PlugIn())._selected(selector, table, known)


def _product(codes: list[str], value: Callable[[str], Array]) -> Array:
    evaluate = Evaluator(lambda name: Value(value(name)))
    return reduce(operator.mul, (np.asarray(evaluate(code).data, dtype=float) for code in codes))


def _symbolic_product(codes: list[str], symbol: Callable[[str], Symbol]) -> Symbol:
    evaluate = Evaluator(lambda name: Value(symbol(name)))

    def factor(code: str) -> Symbol:
        try:
            return Symbol.of(evaluate(code).data)
        except ValueError:  # if it is at fault, it fails again on numbers
            return Symbol.curve_in(map(symbol, reads(code)))

    return reduce(operator.mul, map(factor, codes))
