"""What the package knows of JAX's primitives, by name. Of one that is not listed, every analysis assumes the worst."""

# Each entry of the result is a function of the same entry of the operands.
_ENTRYWISE_LINEAR = {"add", "add_any", "complex", "conj", "convert_element_type", "copy", "imag", "neg", "real", "sub"}
_ENTRYWISE_SMOOTH = {
    "acos", "acosh", "asin", "asinh", "atan", "atanh", "bessel_i0e", "bessel_i1e", "cbrt", "cos", "cosh", "digamma",
    "div", "erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "igamma", "igammac", "integer_pow", "lgamma", "log",
    "log1p", "logistic", "mul", "one_minus_square", "polygamma", "pow", "regularized_incomplete_beta", "rsqrt", "sin",
    "sinh", "sqrt", "square", "stop_gradient", "tan", "tanh", "zeta",
}  # fmt: skip
_ENTRYWISE_KINKED = {"abs", "clamp", "max", "min"}
_ENTRYWISE_JUMPING = {"atan2", "ceil", "floor", "ge", "gt", "le", "lt", "rem", "round", "sign"}
# These add no jump of their own. A test for equality guards a single point, on which no path spends any time.
_ENTRYWISE_LOGIC = {"and", "eq", "is_finite", "ne", "not", "or", "select_n", "xor"}
ENTRYWISE = _ENTRYWISE_LINEAR | _ENTRYWISE_SMOOTH | _ENTRYWISE_KINKED | _ENTRYWISE_JUMPING | _ENTRYWISE_LOGIC

# These move or add up the entries of their operands.
MOVES = {
    "broadcast_in_dim", "concatenate", "cumsum", "pad", "reshape", "rev", "slice", "split", "squeeze", "stack", "tile",
    "transpose", "unstack",
}  # fmt: skip
# So do these, with the operands at the places given. The others are indices.
INDEXED_MOVES = {
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
}
REDUCTIONS = {"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_prod", "reduce_sum"}
CALLS = {"checkpoint", "closed_call", "remat2"}  # Each applies the one graph that it holds to its operands.

# `select_n` is linear in its cases. A condition or an index that moves is itself not linear.
LINEAR = _ENTRYWISE_LINEAR | MOVES | set(INDEXED_MOVES) | {"fft", "reduce_sum", "select_n"}
PRODUCTS = {"conv_general_dilated", "dot_general", "mul"}
KINKED = _ENTRYWISE_KINKED | {"cummax", "cummin", "reduce_max", "reduce_min", "scatter-max", "scatter-min"}
# With a complex operand, these jump across a cut.
CUT = {"acos", "acosh", "asin", "asinh", "atan", "atanh", "log", "log1p", "log2", "pow", "rsqrt", "sqrt"}

_OTHER_SMOOTH = {
    "cholesky", "cospi", "cumlogsumexp", "cumprod", "device_put", "fma", "fmuladd", "log2", "name",
    "optimization_barrier", "polynomial", "reduce_window_sum", "reshard", "scatter-mul", "scatter-sub",
    "sharding_constraint", "sinpi", "triangular_solve", "tridiagonal_solve",
}  # fmt: skip
_PIVOTING = {
    "lu",
    "lu_pivots_to_permutation",
}  # The factors jump with the pivots, but their product does not.
_CONTAINERS = CALLS | {"cond", "custom_linear_solve", "scan", "while"}  # As continuous as the graphs that they hold.
_SOURCES = {"empty", "empty2", "iota"}  # They have no operand.
CONTINUOUS = (
    (ENTRYWISE - _ENTRYWISE_JUMPING) | LINEAR | PRODUCTS | REDUCTIONS | KINKED
    | _OTHER_SMOOTH | _PIVOTING | _CONTAINERS | _SOURCES
)  # fmt: skip
