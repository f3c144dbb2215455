"""The most likely path flows of an equilibrium: those of greatest entropy with its link flows.

They are unique, and *proportional*: wherever trips choose between the same two stretches of road,
every class and pair splits alike. A path's share is exp(−Σ β) over its links, as in logit choice,
and Newton's method finds the β, one for each link, that give the link flows.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxvi.traffic.model.network import Network
from jaxvi.traffic.paths.bushes import Stretches, Used, bushes_of

# Errors in link flows, as shares of the largest: the range of what to aim for, and what to accept.
_ACCURACIES, _LEAST_ACCURACY = (1e-13, 1e-6), 1e-5
_MOST_STEPS, _PATIENCE = 100, 6  # the second is for steps that do not halve the error
_MOST_FACTORISED = 3000  # links; the factors are nearly dense, and take a second at this size
_PRODUCTS_A_DIGIT = 100
_LONGEST = 4  # multiple of a Newton step
_EMPTY = 1e3  # the β of a link without flow: exp(−β) is zero
_DAMPING = 1e-3  # times the error in the flows; it keeps a step in β below about a thousand
_NEGLIGIBLE = 1e-9  # a share of the largest flow, or of one trip, that counts as none


class _Loading(NamedTuple):
    """The trips as one β spreads them."""

    shares: np.ndarray  # by inner stretch: its part of the trips that reach its head
    flows: np.ndarray  # by inner stretch
    error: np.ndarray  # by link
    dual: float  # what β minimises


class Likely:
    """The most likely path flows, as sums over them. All flows are in car equivalents.

    Attributes:
        loads: [classes, links + turns].
        found: whether they have the solver's link flows.
    """

    def __init__(
        self, network: Network, used: Used, costs: np.ndarray, least: np.ndarray, gap: float
    ) -> None:
        self._classes, self._commodities = len(costs), len(least)
        self._bushes = bushes = bushes_of(network, used, costs, least)
        totals = used.links.T @ used.flows
        self._scale = totals.max(initial=0) or 1.0
        self._target = self._scale * np.clip(gap / 100, *_ACCURACIES)

        # Near ties must not move a class to where it pays more, so the tolls paid are held too.
        apart = np.where(np.isinf(costs), 0, costs - np.minimum(costs.min(0), 1e300))
        apart /= bushes.tie or 1
        kinds = used.commodities // len(network.trips)
        paid = used.flows @ Stretches(kinds, kinds, used.links).sums(apart)
        paid -= bushes.trips @ bushes.last.sums(apart)
        tolls = sparse.csr_array(bushes.inner.sums(apart)[:, None])
        wanted = np.append(totals - bushes.last.links.T @ bushes.trips, paid)
        features = sparse.hstack([bushes.inner.links, tolls], "csr")
        loading = self._fit(features, wanted, np.append(_EMPTY * (totals == 0), 0))
        self._shares, self._flows = loading.shares, loading.flows
        self.found = bool(np.abs(loading.error[:-1]).max() <= _LEAST_ACCURACY * self._scale)
        self.loads = self._load(self._flows, bushes.trips)

    def through(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flow that uses any `chosen` link: [classes, links + turns], and by commodity."""
        bushes, shares = self._bushes, self._shares
        hit, last_hit = (
            own.links @ chosen.astype(float) > 0 for own in (bushes.inner, bushes.last)
        )
        before = self._onward(shares * ~hit, shares * hit)  # the share that has used one so far
        trips = bushes.trips * np.where(last_hit, 1, before[bushes.last.tails])
        # The flow past each merge that is yet to use one.
        ending = np.bincount(bushes.last.tails, bushes.trips * last_hit, bushes.merges)
        ending = ending + np.bincount(bushes.inner.tails, self._flows * hit, bushes.merges)
        after = shares * self._backward(shares * ~hit, ending)[bushes.heads]
        earlier = np.where(hit, 1, before[bushes.inner.tails])
        loads = self._load(earlier * self._flows + (1 - earlier) * after, trips)
        return loads, np.bincount(bushes.commodities, trips, self._commodities)

    def means(self, values: np.ndarray) -> np.ndarray:
        """By commodity, the mean over its trips of `values[class, link or turn]` on their way."""
        bushes = self._bushes
        trips = np.bincount(bushes.commodities, bushes.trips, self._commodities)
        weights = bushes.trips / np.where(trips > 0, trips, 1)[bushes.commodities]
        return np.bincount(bushes.commodities, weights * self._along(values), self._commodities)

    @functools.cached_property
    def swaps(self) -> np.ndarray:
        """[classes, links + turns]: where a class could trade routes with another."""
        random = np.random.default_rng(0).normal(size=self.loads.shape)
        push = self._response(random)
        trade = push - self._response(self._levelling(push.sum(0)))
        return np.abs(trade) > np.sqrt(_NEGLIGIBLE) * 1e-2 * self._scale

    def change(self, flows: np.ndarray, trips: np.ndarray) -> np.ndarray:
        """The change in `loads` for small changes in the link flows and each commodity's trips."""
        bushes = self._bushes
        more = np.where(self._is_bush_end, trips[bushes.commodities], 0)
        passing = self._backward(self._shares, np.bincount(bushes.last.tails, more, bushes.merges))
        direct = self._load(self._shares * passing[bushes.heads], more)
        change = direct + self._response(self._levelling(flows - direct.sum(0)))
        size = max(np.abs(flows).max(), np.abs(direct).max())
        sound = np.abs(change.sum(0) - flows).max() <= 10 * _LEAST_ACCURACY * size
        return change if sound else np.full_like(change, np.nan)

    def change_transposed(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of `change`."""
        push = self._response(weights)
        on_flows = self._levelling(push.sum(0))
        miss = np.abs((self._response(on_flows) - push).sum(0)).max()
        if (
            miss
            > _LEAST_ACCURACY * np.abs(push).max()
            + _NEGLIGIBLE * np.abs(weights).max() * self._scale
        ):
            on_flows = on_flows + np.nan
        along = np.where(self._is_bush_end, self._along(weights - on_flows), 0)
        return on_flows[0], np.bincount(self._bushes.commodities, along, self._commodities)

    @property
    def _is_bush_end(self) -> np.ndarray:
        return self._bushes.last.tails > 0

    def _fit(self, features: sparse.csr_array, wanted: np.ndarray, beta: np.ndarray) -> _Loading:
        """Newton's method. It empties a path by only a factor of e, so longer steps are tried."""
        now = self._spread(features, wanted, beta)
        errors = [np.inf] * _PATIENCE
        for _ in range(_MOST_STEPS):
            errors.append(error := np.abs(now.error[:-1]).max())
            stalled = 2 * min(errors[-_PATIENCE:]) > min(errors[:-_PATIENCE])
            if error <= self._target or (stalled and error <= _LEAST_ACCURACY * self._scale):
                break
            turns = self._deviations(features, now.shares)
            step = _solver(turns, now.flows, _DAMPING * error, 0.05)(now.error)
            rounding = 1e-13 * (np.abs(beta) @ np.abs(wanted) + abs(now.dual))
            for length in 0.25 ** np.arange(12):
                trial = self._spread(features, wanted, beta + length * step)
                if trial.dual <= now.dual - 1e-2 * length * (step @ now.error) + rounding:
                    break
            else:
                break
            while 1 <= length < _LONGEST and step @ trial.error > 0.2 * (step @ now.error):
                further = self._spread(features, wanted, beta + 2 * length * step)
                if step @ further.error < 0:
                    break
                length, trial = 2 * length, further
            beta, now = beta + length * step, trial
        return now

    def _spread(self, features: sparse.csr_array, wanted: np.ndarray, beta: np.ndarray) -> _Loading:
        bushes, lengths = self._bushes, features @ beta
        logs, shares = np.zeros(bushes.merges), np.zeros(len(lengths))
        for level in bushes.levels:
            heads, offers = bushes.heads[level], logs[bushes.inner.tails[level]] - lengths[level]
            first = np.flatnonzero(np.diff(heads, prepend=-1))
            logs[heads[first]] = np.maximum.reduceat(offers, first)
            weights = np.exp(offers - logs[heads])
            totals = np.add.reduceat(weights, first)
            shares[level] = weights / np.repeat(totals, np.diff(first, append=len(heads)))
            logs[heads[first]] += np.log(totals)
        ending = np.bincount(bushes.last.tails, bushes.trips, bushes.merges)
        flows = shares * self._backward(shares, ending)[bushes.heads]
        return _Loading(shares, flows, features.T @ flows - wanted, ending @ logs + beta @ wanted)

    def _deviations(self, features: sparse.csr_array, shares: np.ndarray) -> sparse.csr_array:
        """How the mean path by way of each stretch differs from the mean path to its head.

        With these as D, the Hessian is Dᵀ·diag(flows)·D: the covariance of the links that are used.
        """
        bushes = self._bushes
        entries = shares, (bushes.heads, np.arange(len(shares)))
        into = sparse.csr_array(entries, (bushes.merges, len(shares)))
        means = into @ features
        earlier = sparse.csr_array(
            (shares, (bushes.heads, bushes.inner.tails)), (bushes.merges,) * 2
        )
        while earlier.nnz:  # each round reaches twice as far back
            means, earlier = means + earlier @ means, earlier @ earlier
        found = means[bushes.inner.tails] + features - means[bushes.heads]
        found.data[np.abs(found.data) < _NEGLIGIBLE] = 0  # what the two share cancels
        found.eliminate_zeros()
        return found

    @functools.cached_property
    def _linearised(self) -> tuple[Stretches, Callable[[np.ndarray], np.ndarray]]:
        inner = self._bushes.inner
        turns = self._deviations(inner.links, self._shares)
        return inner._replace(links=turns), _solver(turns, self._flows, 1e-11 * self._scale, 1e-3)

    def _response(self, values: np.ndarray) -> np.ndarray:
        """The change in `loads` as each class's β falls by `values`."""
        turns = self._linearised[0]
        values = np.broadcast_to(values, self.loads.shape)
        return turns.load(self._flows * turns.sums(values), self._classes)

    def _levelling(self, flows: np.ndarray) -> np.ndarray:
        """The fall in β, as one row, that changes the link flows by `flows`."""
        solve, beta = self._linearised[1], np.zeros((1, len(flows)))
        for _ in range(3):  # refining takes the damping out
            beta += solve(flows - self._response(beta).sum(0))
        return beta

    def _along(self, values: np.ndarray) -> np.ndarray:
        """The mean total of `values` on the paths that end in each last stretch."""
        bushes = self._bushes
        sums = self._onward(self._shares, self._shares * bushes.inner.sums(values))
        return sums[bushes.last.tails] + bushes.last.sums(values)

    def _onward(self, weights: np.ndarray, added: np.ndarray) -> np.ndarray:
        """By merge, the x with x[head] = Σ weight·x[tail] + added over the stretches into it."""
        bushes, x = self._bushes, np.zeros(self._bushes.merges)
        for level in bushes.levels:
            np.add.at(
                x, bushes.heads[level], weights[level] * x[bushes.inner.tails[level]] + added[level]
            )
        return x

    def _backward(self, weights: np.ndarray, ending: np.ndarray) -> np.ndarray:
        """By merge, the x with x[tail] = ending + Σ weight·x[head] over the stretches out of it."""
        bushes, x = self._bushes, ending.astype(float)
        for level in reversed(bushes.levels):
            np.add.at(x, bushes.inner.tails[level], weights[level] * x[bushes.heads[level]])
        return x

    def _load(self, inner: np.ndarray, last: np.ndarray) -> np.ndarray:
        bushes = self._bushes
        return bushes.inner.load(inner, self._classes) + bushes.last.load(last, self._classes)


def _solver(
    deviations: sparse.csr_array, flows: np.ndarray, damping: float, accuracy: float
) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with the damped Hessian, on the links that some choice involves."""
    live = np.flatnonzero(np.bincount(deviations.indices))
    root = sparse.diags_array(np.sqrt(flows)) @ deviations[:, live]
    diagonal = np.bincount(root.indices, root.data**2, len(live))
    added = damping + 1e-13 * diagonal  # above the rounding of a factorisation
    if len(live) > _MOST_FACTORISED:
        return functools.partial(_iterate, root, added, diagonal, accuracy, live)
    return functools.partial(_solve, (root.T @ root + sparse.diags_array(added)).tocsc(), live)


def _iterate(
    root: sparse.csr_array, damping: Any, diagonal: Any, accuracy: float, live: Any, b: np.ndarray
) -> np.ndarray:
    """Conjugate gradients, for as many steps as this relative accuracy is worth."""
    hessian = linalg.LinearOperator((len(live),) * 2, lambda v: root.T @ (root @ v) + damping * v)
    steps, x = int(-_PRODUCTS_A_DIGIT * np.log10(accuracy)), np.zeros(len(b))
    inverse = sparse.diags_array(1 / (diagonal + damping))
    x[live] = linalg.cg(hessian, b[live], rtol=accuracy, maxiter=steps, M=inverse)[0]
    return x


def _solve(hessian: sparse.csc_array, live: np.ndarray, b: np.ndarray) -> np.ndarray:
    """It factorises anew, since SuperLU frees a factor only on the thread that made it."""
    x = np.zeros(len(b))
    if len(live):
        factor = linalg.splu(hessian, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        x[live] = factor.solve(b[live])
    return x
