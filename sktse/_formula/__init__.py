"""The one reader of formulas: from text to terms, and from terms to columns."""

from .categories import Marked
from .endogeneity import warn_of_endogenous
from .evaluation import CannotEvaluate, Evaluator
from .expressions import column_code, column_of, label, read_expression, reads, substitute, tree
from .factor_reader import FactorReader, Memory
from .factors import Category
from .formula_0_2 import StoredFormula
from .formula_roles import Reading, read_formula
from .grammar import (
    INTERCEPT,
    Term,
    by_degree,
    import_formulaic,
    is_among,
    split_offsets,
    term_label,
)
from .iv_formula import IVFormula
from .lexemes import scan, words
from .parts import fixed_parts, raw_powers, with_fixed_parts
from .recipes import Piece, Product, Recipe, Recoding, build, check_size, refuse_other_rows
from .syntax import Parsed, parse, parse_side
from .term_columns import Plan
from .values import Value
