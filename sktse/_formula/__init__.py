"""The one reader of formulas: from text to terms, and from terms to columns."""

from .categories import Marked
from .evaluation import CannotEvaluate, Evaluator, Value
from .expressions import column_code, column_of, label, read_expression, reads, tree
from .factor_reader import FactorReader, Memory
from .factors import Category
from .formula_0_2 import StoredFormula
from .grammar import INTERCEPT, Term, by_degree, import_formulaic, is_among, split_offsets
from .iv_formula import IVFormula, Reading, read_formula
from .lexemes import scan, words
from .parts import fixed_parts, raw_powers, with_fixed_parts
from .recipes import Piece, Product, Recipe, Recoding, build, check_size, refuse_other_rows
from .syntax import Parsed, parse, parse_side
from .term_columns import Plan
