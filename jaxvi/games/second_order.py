"""Whether each player is at a local minimum of its own problem, and where to go if not."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.batching import Pace, pooled_while
from jaxvi._jax.control import rarely
from jaxvi.core.kkt import Lifted
from jaxvi.core.problem import Problem, State, runaway
from jaxvi.core.rounds import Checked
from jaxvi.games.game import EVERYONE, Game
from jaxvi.linear.matrix import Operator, finite
from jaxvi.numerics import curvature
from jaxvi.numerics.lanczos import MatrixFreeModel
from jaxvi.sets.base import Multipliers

# A player with more variables than this is checked by Lanczos's method.
_DENSE_LIMIT = 600
# Players are taken together for as long as their derivatives have about this many entries.
_BATCH_ENTRIES = 1 << 20


class Check:
    """The second-order conditions where a solve ended. `suspects` marks the non-convex players."""

    def __init__(self, game: Game, problem: Problem, end: Checked) -> None:
        x, self.multipliers = Lifted(problem).split(end.z)
        state = State(x, end.f, end.evaluations)
        self.game, self.problem, self.state = game, problem, state
        sizes, n = np.array(game.players.sizes), len(state.x)
        columns, starts = np.arange(sizes.max()), (np.cumsum(sizes) - sizes)[:, None]
        # A smaller strategy is padded with an index past the end, which reads 0 and writes nothing.
        entries = np.where(columns < sizes[:, None], starts + columns, n)
        self.entries = jnp.asarray(entries, jnp.int32)
        self.suspects = jnp.ones(len(sizes), bool)
        self.diagonals = jnp.zeros(entries.shape, state.x.dtype)
        if len(columns) <= _DENSE_LIMIT:
            most = min(max(_BATCH_ENTRIES // (len(columns) * n), 1), len(sizes))
            # A short last batch would be compiled a second time.
            width = max(k for k in range(1, most + 1) if len(sizes) % k == 0)
            numbers = jnp.arange(len(sizes), dtype=jnp.int32)
            self.suspects, self.diagonals = lax.map(
                self._screen, numbers, batch_size=width if width > 1 else None
            )

    def _player(self, number: Array) -> "_Player":
        point = self.state.x, self.multipliers
        return _Player(self.game, self.problem, *point, number, self.entries[number])

    def _screen(self, number: Array) -> tuple[Array, Array]:
        player = self._player(number)
        H = curvature.hessian(player.gradient, player.x)
        return ~curvature.is_semidefinite(H), jnp.diagonal(H)

    def improvements(self, solved: Array) -> Array:
        """A move for each player who can gain by one, laid out as the solve's variables.

        The other entries are zero, so the point is a local Nash equilibrium if all are.
        """

        def search(moves: Array) -> Array:
            diagonal = moves.at[self.entries].set(self.diagonals, mode="drop")
            doubt = _doubt(self.problem, self.state, self.multipliers, diagonal)

            def visit(carry: tuple[Array, Array]) -> tuple[Array, Array]:
                waiting, moves = carry
                number = jnp.argmax(waiting).astype(jnp.int32)
                move = self._player(number).improvement(doubt)
                found = moves.at[self.entries[number]].set(move, mode="drop")
                return waiting.at[number].set(False), jnp.where(waiting.any(), found, moves)

            # In a batch, only the members with a suspect pay for the search.
            start = self.suspects & solved, moves
            return pooled_while(lambda carry: carry[0].any(), visit, start, Pace.ALONE)[1]

        return rarely(solved & self.suspects.any(), search, jnp.zeros_like(self.state.x))


def _doubt(problem: Problem, state: State, multipliers: Multipliers, diagonal: Array) -> Array:
    """How much each gradient would change if every variable took its own Newton step."""
    lifted, z = Lifted(problem), state.x
    lower, upper, weight, coupled, _ = problem.set._core()._scalars(len(z))
    gradient = lifted.mapping(lifted.join(z, multipliers), state.f)[: len(z)]
    step = jnp.clip(z - finite(gradient / jnp.abs(diagonal)), lower, upper) - z
    step = step if weight is None else jnp.where(weight > 0, 0, step)
    step = step if coupled is None else jnp.where(coupled, 0, step)
    return jnp.abs(finite(jax.jvp(problem.F, (z,), (step,))[1]))


class _Player:
    """One player's problem in its own variables, with the others held."""

    def __init__(
        self,
        game: Game,
        problem: Problem,
        z: Array,
        multipliers: Multipliers,
        number: Array,
        entries: Array,
    ) -> None:
        self.game, self.set, self.core = game, problem.set, problem.set._core()
        self.z, self.number, self.entries = z, number, entries
        self.n, self.x = game.players.layout.size, self.own(z)
        weight = 1 if game.weights is None else game.weights[number]
        prices = z[self.n :] / weight
        if game.private:
            owners = np.concatenate(game.binds())
            others = jnp.where(owners == number, z[self.n :], 0)
            prices = jnp.where(owners == EVERYONE, prices, others)
        self.multipliers = jnp.concatenate([*multipliers, prices])

    def own(self, v: Array) -> Array:
        return v.at[self.entries].get(mode="fill", fill_value=0)

    def whole(self, y: Array, others: Array | None = None) -> Array:
        return (self.z if others is None else others).at[self.entries].set(y, mode="drop")

    def cost(self, y: Array) -> Array:
        return self.game.values(self.whole(y)[: self.n])[self.number]

    def rows(self, y: Array) -> list[Array]:
        """Its own inequalities and equalities, and then the joint ones that bind it."""
        z = self.whole(y)
        joint = list(self.game.rows(z[: self.n])) if self.game.is_joint else []
        if self.game.private:
            joint = [
                jnp.where((owners == EVERYONE) | (owners == self.number), rows, idle)
                for owners, rows, idle in zip(self.game.binds(), joint, (-1, 0), strict=True)
            ]
        return [self.set._inequalities(z), self.set._equalities(z), *joint]

    def constraints(self, y: Array) -> Array:
        return jnp.concatenate(self.rows(y))

    def payments(self, y: Array) -> Array:
        return self.multipliers @ self.constraints(y)

    def gradient(self, y: Array) -> Array:
        """That of its Lagrangian."""
        return jax.grad(lambda y: self.cost(y) + self.payments(y))(y)

    def stationary(self, doubt: Array) -> curvature.Stationary:
        x, gradient, rows = self.x, self.gradient(self.x), self.rows(self.x)
        scalars = zip(self.core._scalars(len(self.z)), (-jnp.inf, jnp.inf, 0), strict=False)
        lower, upper, weight = (
            self.own(jnp.full_like(self.z, absent if a is None else a)) for a, absent in scalars
        )
        # An L1 term is linear on the side of zero that balances the gradient.
        lower = jnp.where((weight > 0) & (gradient <= 0), 0, lower)
        upper = jnp.where((weight > 0) & (gradient > 0), 0, upper)
        gradient += jnp.where(gradient <= 0, weight, -weight)
        equal = jnp.concatenate([jnp.full(len(a), i % 2 == 1) for i, a in enumerate(rows)])
        numbers = jnp.concatenate(rows), self.multipliers, equal
        slopes = gradient, self.own(doubt), jax.grad(self.cost)(x)
        return curvature.Stationary(x, *slopes, lower, upper, *numbers)

    def improvement(self, doubt: Array) -> Array:
        """A move along a direction of negative curvature, or zero."""
        point, x = self.stationary(doubt), self.x
        slopes = jax.grad(self.cost), jax.grad(self.payments), self.constraints
        coupled = self.core._scalars(len(self.z)).coupled is not None
        bending = None
        model: curvature.DenseModel | MatrixFreeModel
        if len(x) <= _DENSE_LIMIT:
            own, paid = (curvature.hessian(slope, x) for slope in slopes[:2])
            G = finite(jax.jacfwd(self.constraints)(x))
            if coupled:
                bending, normals = self._boundary(point, jnp.abs(own).max() + jnp.abs(paid).max())
                paid, G = paid + bending, jnp.concatenate([G, normals])
            model = curvature.DenseModel(own, paid, G)
        else:
            objective, payments, jacobian = (jax.linearize(slope, x)[1] for slope in slopes)
            if coupled:
                # Directions in which the set is curved are held, like its normals.
                flat = jax.linearize(self._proximal(point, jnp.ones((), x.dtype)), x)[1]
                rows = jacobian
                jacobian = lambda v: jnp.concatenate([rows(v), v - flat(v)])  # noqa: E731
            model = MatrixFreeModel(objective, payments, jacobian, x)
        if coupled:
            point = self._without_normal_forces(point)
        found = curvature.negative_direction(model, point)
        return self._move(found, 0 if bending is None else found.d @ bending @ found.d)

    def _coupled(self) -> Array:
        return self.own(jnp.asarray(self.core._scalars(len(self.z)).coupled))

    def _proximal(self, point: curvature.Stationary, step: Array) -> Operator:
        """The proximal step on a set or term that is not made of bounds."""
        return lambda y: jnp.where(
            self._coupled(),
            self.own(self.core.prox(self.whole(y - step * point.gradient), step)),
            y,
        )

    def _boundary(self, point: curvature.Stationary, size: Array) -> tuple[Array, Array]:
        """The curvature C that such a set adds, and its normals.

        The proximal step's Jacobian is (I + step·C)⁻¹ along the boundary, and zero across it.
        """
        step = jnp.where(size > 0, 1 / size, 1)
        values, vectors = jnp.linalg.eigh(curvature.hessian(self._proximal(point, step), self.x))
        along = values > jnp.finfo(values.dtype).eps ** 0.5
        added = jnp.where(along, jnp.maximum(1 / values - 1, 0) / step, 0)
        return (vectors * added[None]) @ vectors.T, jnp.where(along[:, None], 0, vectors.T)

    def _without_normal_forces(self, point: curvature.Stationary) -> curvature.Stationary:
        """The point with a row for each such normal, which balances the gradient there."""
        more = {"values": 0, "multipliers": 0, "equal": True}
        rows = {
            k: jnp.pad(getattr(point, k), (0, len(self.x)), constant_values=v)
            for k, v in more.items()
        }
        return point._replace(gradient=jnp.where(self._coupled(), 0, point.gradient), **rows)

    def _move(self, found: curvature.Direction, bending: Array | float) -> Array:
        """Go along d while the Lagrangian falls and the constraints stay near their tangents.

        The first step is as long as the point's error. Curvature that is gone by then is an
        artefact of that error, as on a curve of minima, and gives no move.
        """
        x, d, eps = self.x, found.d, jnp.finfo(self.x.dtype).eps
        per_unit = jnp.where(found.units > 0, 1 / found.units, 0)
        first = jnp.maximum(found.error * lax.rsqrt(-found.curvature), eps)
        slope, values = self.gradient(x) @ d, self.constraints(x)
        lengths, binding = found.lengths[: len(values)], found.binding[: len(values)]

        def extend(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            t, confirmed, _ = carry
            y = self.own(self.core._enter(self.whole(x + t * d)))
            secant = (self.gradient(y) @ d - slope) / t + bending
            confirmed = jnp.where(t == first, secant < found.curvature / 4, confirmed)
            now = self.constraints(y)
            strayed = jnp.where(binding, jnp.abs(now - values), now) > t * lengths / 4
            blocked = jnp.linalg.norm(per_unit * (y - x - t * d)) > t / 4
            blocked |= (strayed & (lengths > 0)).any() | (t > runaway(x.dtype) ** 0.25)
            going = confirmed & (secant < 0) & ~blocked
            return jnp.where(going, 1.3 * t, t), confirmed, going

        start = first, jnp.bool_(False), found.curvature < 0
        t, confirmed, _ = lax.while_loop(lambda carry: carry[2], extend, start)
        return jnp.where(confirmed, t * d, 0)
