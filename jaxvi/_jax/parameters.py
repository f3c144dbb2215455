"""The parameters of JAX's primitives whose meaning we know.

Code that replaces an operation by another reads only the parameters that it has heard of. It must
leave alone an operation that has any other, since that one may change what is computed.
"""

from typing import Any

from jax import lax

_SCATTER = "dimension_numbers indices_are_sorted unique_indices mode update_jaxpr update_consts"
_CUSTOM = "call_jaxpr num_consts symbolic_zeros"
_TABLE = {
    "argmax argmin": "axes index_dtype",
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "broadcast_dimensions shape sharding",
    "concatenate": "dimension",
    "cond": "branches branches_platforms",
    "convert_element_type": "new_dtype sharding weak_type",
    "cummax cummin cumprod cumsum": "axis reverse",
    "custom_jvp_call": f"{_CUSTOM} jvp_jaxpr_fun",
    "custom_linear_solve": "const_lengths jaxprs",
    "custom_vjp_call": f"{_CUSTOM} bwd fwd_jaxpr_thunk out_trees",
    "custom_vmap_call": "call in_tree out_tree rule",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "gather": "dimension_numbers fill_value indices_are_sorted mode slice_sizes unique_indices",
    "integer_pow": "y",
    "iota": "dimension dtype shape sharding",
    "jit": """compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline jaxpr
        keep_unused name out_layouts out_shardings""",
    "pad": "padding_config",
    "platform_index": "platforms",
    "reduce": "computation dimensions jaxpr",
    "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum": "axes",
    "reduce_precision": "exponent_bits mantissa_bits",
    "remat2": "differentiated jaxpr policy prevent_cse",
    "reshape": "dimensions new_sizes sharding",
    "rev squeeze": "dimensions",
    "round": "rounding_method",
    "scan": "ft_in ft_out jaxpr length num_carry num_consts reverse unroll",
    "scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub": _SCATTER,
    "slice": "limit_indices start_indices strides",
    "solved_member": "zeros",
    "split": "axis sizes",
    "stack unstack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "triangular_solve": "conjugate_a left_side lower transpose_a unit_diagonal",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
}
_KNOWN = {name: set(own.split()) for names, own in _TABLE.items() for name in names.split()}


def are_known(equation: Any) -> bool:
    """Whether we know what each of its parameters means. One that is None asks for nothing."""
    name = equation.primitive.name
    given = {key: value for key, value in equation.params.items() if value is not None}
    if name == "scatter" and "update_jaxpr" in given:  # `x.at[i].apply(f)`, for any f
        return False
    # A CPU treats all levels of precision alike, but not a named algorithm.
    if name == "dot_general" and not _is_level(given.get("precision", ())):
        return False
    return given.keys() <= _KNOWN.get(name, set())


def _is_level(precision: Any) -> bool:
    levels = precision if isinstance(precision, tuple) else (precision,)
    return all(isinstance(level, lax.Precision) for level in levels)
