"""Spatial price equilibrium between m supply markets and n demand markets."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

from jaxvi._jax.layout import Layout
from jaxvi._jax.pytree import exportable, is_traced, pytree, replace, static
from jaxvi._jax.sharding import on_any_mesh
from jaxvi._jax.tracing import snapshot
from jaxvi.core import implicit, rounds
from jaxvi.core.problem import Problem, Solver, State, default_tolerance, runaway
from jaxvi.core.result import Result, show, span
from jaxvi.core.status import Status
from jaxvi.linear.matrix import full_precision
from jaxvi.linear.solver import LinearSolver
from jaxvi.markets import curves
from jaxvi.markets.model import Market, from_prices
from jaxvi.numerics import checks
from jaxvi.sets import NonNegative
from jaxvi.solvers.common import give_up, require_flag


@exportable
@pytree
class Equilibrium(Result):
    """The result of `spatial_equilibrium`. Flows, quantities and prices have derivatives.

    Attributes:
        flows: the shipment from each supply market (a row) to each demand market (a column).
        residual: the largest |min(flow, supply price + transport cost − demand price)|.
        steps: the number of sweeps, each of which clears n demand markets.
    """

    flows: Array
    supplies: Array
    demands: Array
    supply_prices: Array
    demand_prices: Array
    residual: Array
    steps: Array
    _code: Array

    def _rows(self) -> dict[str, str]:
        rows = {"markets": "{} supply and {} demand".format(*self.flows.shape[-2:])}
        rows |= {name: show(getattr(self, name)) for name in ("supply_prices", "demand_prices")}
        return rows | {"residual": span(self.residual, ".2e"), "steps": span(self.steps, "d")}


def spatial_equilibrium(
    supply: Any,
    demand: Any,
    transport: Any,
    *,
    order: str = "cyclic",
    accelerate: bool = True,
    start: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike = 100_000,
) -> Equilibrium:
    """Find the flows at which every used route breaks even, and no unused one would pay.

    It clears one demand market at a time, exactly, in memory proportional to m·n. It jits and
    vmaps, and has derivatives in all six arrays. A scalar stands for equal entries.

    Args:
        supply: `(ψ, η)`, where supply market i asks ψᵢ + ηᵢ·(its total shipments).
        demand: `(q, r)`, where demand market j pays qⱼ − rⱼ·(its total receipts).
        transport: `(h, g)`, m × n, where a unit on a route costs h + g·flow. An infinite h closes
            the route. Slopes may be zero, but not both η and g on one route.
        order: "cyclic" takes the demand markets in turn. "greedy" takes the one whose clearing
            gains most; it needs fewer sweeps, but each costs n times as much.
        accelerate: whether to begin with Newton's method on the prices, and to give the sweeps
            momentum. False gives the textbook method, which is far slower on large markets.
        start: m × n flows to start from; by default none.
        tol: the residual that counts as converged. By default the verdict ignores units, as that
            of `vi.solve` does.
        max_steps: the most sweeps. With `tol=0`, exactly this many.

    >>> eq = spatial_equilibrium(([2, 3], 1), ([20, 9], 1), ([[1, 1], [0, 9]], 1))
    >>> eq.flows.round(6)
    Array([[4.      , 0.666667],
           [4.333333, 0.      ]], dtype=float64)
    """
    checks.require_word("order", order, ("cyclic", "greedy"))
    require_flag("accelerate", accelerate)
    psi, eta = curves.pair("supply", supply, flat=True)
    q, r = curves.pair("demand", demand, flat=True)
    h, g = curves.pair("transport", transport, flat=True, closed=np.inf)
    x = curves.numbers("start", 0 if start is None else start)
    checks.require_finite("start", x)
    shape = _shape(psi, eta, q, r, **{"transport intercept": h, "transport slope": g, "start": x})
    if not is_traced((eta, g)):
        stiffness = np.broadcast_to(np.reshape(np.asarray(eta), (-1, 1)) + np.asarray(g), shape)
        checks.require_positive("supply slope + transport slope", stiffness)
    dtype = curves.common_dtype(psi, eta, q, r, h, g)
    for name, value in ("tol", 0 if tol is None else tol), ("max_steps", max_steps):
        checks.require_scalar(name, value)
        checks.require_non_negative(name, value)
    checks.require("max_steps", max_steps, lambda k: k == np.floor(k), "a whole number")
    given = snapshot(((psi, eta, q, r, h, g, x), tol, max_steps))
    return _kernel(*given, shape, dtype, order, bool(accelerate))


def _shape(psi: Any, eta: Any, q: Any, r: Any, **tables: Any) -> tuple[int, int]:
    m = curves.extent("supply market", supply_intercept=psi, supply_slope=eta)
    n = curves.extent("demand market", demand_intercept=q, demand_slope=r)
    for name, table in tables.items():
        found = np.shape(table)
        if found and (
            len(found) != 2 or 0 in found or m not in (1, found[0]) or n not in (1, found[1])
        ):
            raise ValueError(
                f"{name} has shape {found}, but there are {m} supply and {n} demand markets. "
                "Give a scalar, or a row a supply market and a column a demand market."
            )
        m, n = found or (m, n)
    return m, n


class Progress(NamedTuple):
    before: Array | None  # the flows a sweep ago, if there is momentum
    run: Array  # sweeps since momentum last failed
    least: Array  # residual
    idle: Array  # sweeps spent at rounding error


@on_any_mesh
@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
@full_precision
def _kernel(
    data: tuple, tol: Any, max_steps: Array, shape: Any, dtype: Any, order: str, accelerate: bool
) -> Equilibrium:
    sizes = shape[0], shape[0], shape[1], shape[1], shape, shape, shape
    *arrays, x = (
        jnp.broadcast_to(jnp.asarray(a, dtype), size).T for a, size in zip(data, sizes, strict=True)
    )
    market = Market(*arrays)
    fixed, x = lax.stop_gradient((market, jnp.where(market.h == jnp.inf, 0, jnp.maximum(x, 0))))
    solver = _Sweeps(fixed, order, accelerate)

    open_routes = fixed._replace(h=jnp.minimum(fixed.h, runaway(dtype)))

    def F(flows: Array) -> Array:
        return open_routes.excess(flows.reshape(x.shape)).ravel()

    limit = jnp.asarray(default_tolerance(dtype) if tol is None else tol, dtype)
    layout, linear = Layout.vector(x.size, dtype), LinearSolver(affine=True, non_negative=True)
    problem = Problem(F, NonNegative(), layout, limit, linear, relative=tol is None)
    end = rounds.solve(problem, solver, x.ravel(), max_steps, max_steps, history=False)
    x = _differentiable(market, end.z.reshape(x.shape), end.status == Status.CONVERGED)
    totals = x.sum(0), x.sum(1)
    return Equilibrium(x.T, *totals, *market.prices(x), end.residual, end.steps, end.status)


@pytree
class _Sweeps(Solver):
    """Sweeps over the demand markets. The flows have a row for each of those."""

    market: Market
    order: str = static()
    accelerate: bool = static()

    def is_valid(self) -> Array:
        return self.market.is_valid()

    def init(self, problem: Problem, x0: Array) -> State:
        market, x, none = self.market, x0.reshape(self.market.h.shape), jnp.int32(0)
        if self.accelerate:
            guess = from_prices(market, x)
            better = (market.rise(x, guess) < 0) | (market.residual(guess) <= problem.tol)
            x = jnp.where(better, guess, x)
        memory = Progress(x if self.accelerate else None, none, market.residual(x), none)
        return problem.start(x.ravel(), memory=memory)

    def advance(self, problem: Problem, state: State) -> State:
        market, (before, run, least, idle) = self.market, state.memory
        old, sweep = state.x.reshape(market.h.shape), _cyclic if self.order == "cyclic" else _greedy
        if before is None:
            x = sweep(market, old)
        else:
            weight = run.astype(old.dtype) / (run + 3).astype(old.dtype)
            x = sweep(market, jnp.maximum(old + weight * (old - before), 0))
            # A sweep that would raise the objective is dropped, and the next is a plain one.
            kept = (market.rise(old, x) <= 0) | (run == 0)
            x, run, before = jnp.where(kept, x, old), jnp.where(kept, run + 1, 0), old
        new = problem.move(state, x.ravel())
        residual = self.residual(problem, new)
        size = sum(jnp.abs(a).max() for a in (market.psi, market.q, x))
        noise = (residual >= least) & (least <= 64 * jnp.finfo(x.dtype).eps * size)
        memory = Progress(before, run, jnp.minimum(residual, least), jnp.where(noise, idle + 1, 0))
        return replace(new, memory=memory, verdict=give_up(problem, memory.idle > 100, True))


def _cyclic(market: Market, x: Array) -> Array:
    def visit(supplies: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        new = market.clear(*row, supplies)
        return supplies + (new - row[1]), new

    return lax.scan(visit, x.sum(0), (jnp.arange(len(x)), x))[1]


def _greedy(market: Market, x: Array) -> Array:
    def visit(_: Array, x: Array) -> Array:
        new = jax.vmap(market.clear, (0, 0, None))(jnp.arange(len(x)), x, x.sum(0))
        d = new - x
        slope = jnp.where(d == 0, 0, market.excess(x)) + (market.eta[None] + market.g) * d / 2
        best = jnp.argmin(jnp.sum(slope * d, 1) + market.r * d.sum(1) ** 2 / 2)
        return x.at[best].set(new[best])

    return lax.fori_loop(0, len(x), visit, x)


def _differentiable(market: Market, x: Array, solved: Array) -> Array:
    """x, with the derivatives that keep its used routes breaking even and the others unused."""
    used = x > lax.stop_gradient(market.excess(x))
    market = market._replace(h=jnp.where(used, market.h, 0))

    def condition(z: Array) -> Array:
        z = z.reshape(x.shape)
        return jnp.where(used, market.excess(jnp.where(used, z, 0)), z).ravel()

    def solve(product: Any, b: Array, transposed: bool, diagonal: Array) -> Array:
        # The system is symmetric. It is singular where flows are not unique, but consistent.
        tol = jnp.finfo(b.dtype).eps ** 0.8
        limit = 20 * sum(x.shape) + 200
        return cg(product, b, tol=tol, maxiter=limit, M=lambda v: v / diagonal)[0]

    diagonal = jnp.where(used, market.eta[None] + market.g + market.r[:, None], 1).ravel()
    return implicit.attach(condition, x.ravel(), solved, solve, diagonal).reshape(x.shape)
