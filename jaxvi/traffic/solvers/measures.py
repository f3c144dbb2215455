"""What a result reports about a flow pattern, in the user's terms."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi.traffic.model.costs import Cost
from jaxvi.traffic.paths.problem import Model, times


class Measures(NamedTuple):
    """The fields of an `Equilibrium` that have derivatives."""

    flows: Array
    costs: Array
    od_costs: Array
    demands: Array
    class_flows: Array
    class_costs: Array
    total_cost: Array
    objective: Array


def measures(model: Model, loads: Array, demands: Array, least: Array) -> Measures:
    flows, sizes = loads.sum(0)[:-1], model.equivalents[:, None]
    costs = model.cost(flows).astype(float)
    class_flows = loads[:, :-1] / sizes
    if model.system:
        objective = times(flows, costs).sum()
    elif isinstance(model.cost, Cost) and model.cost.separable:
        objective = model.cost.integral(flows)
    else:
        objective = _potential(model.cost, flows)
    objective += times(loads, model.extra).sum()
    if model.elastic:
        objective -= _potential(model.disutilities, demands)
    return Measures(
        flows,
        costs + model.tolls,
        model.by_pair(least),
        model.by_pair(demands) / sizes,
        class_flows,
        costs[None] + model.extra[:, :-1],
        times(flows, costs).sum(),
        objective,
    )


def _potential(field: Callable[[Array], Array], x: Array) -> Array:
    """The integral of `field` from 0 to x, or NaN if its Jacobian at x is not symmetric."""
    # Gauss's rule in t^¼ is exact for polynomials of degree 15, and copes with a logarithm at 0.
    nodes, weights = np.polynomial.legendre.leggauss(32)
    nodes = (nodes + 1) / 2
    values = lax.map(lambda t: times(x, field(t * x)).sum(), nodes**4)
    symmetric = is_symmetric(jax.linearize(field, lax.stop_gradient(x))[1], x)
    return jnp.where(symmetric, values @ (2 * weights * nodes**3), jnp.nan)


def is_symmetric(product: Callable[[Array], Array], like: Array) -> Array:
    """Whether ⟨u, Av⟩ = ⟨v, Au⟩ for two arbitrary vectors."""
    index = jnp.arange(1.0, len(like) + 1)
    u, v = jnp.sin(index**2), jnp.cos(index**2 * 0.7)
    one, other = (
        lax.stop_gradient(jnp.nan_to_num(a, posinf=0, neginf=0))
        for a in (u * product(v), v * product(u))
    )
    return jnp.abs((one - other).sum()) <= 1e-11 * jnp.abs(one).sum()
