"""A path of solutions against its parameter."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxvi._follow.path import Path
from jaxvi.plot import common


def path(result: Path, ax: Axes | None = None, *, y: Any = None, **style: Any) -> Axes:
    """Draw a path against t, with a dot at each turn. A cross ends one that stopped short.

    Args:
        result: what `vi.follow` returned.
        y: what to draw, with a row for each row of the path: an array, or `{"name": array}`. By
            default it is every entry of x.
        style: for the lines, such as `linestyle` or `color`.
    """
    if not isinstance(result, Path):
        raise ValueError(f"result must come from vi.follow, but it is a {type(result).__name__}.")
    t = common.numbers("result", result.t)
    if t.ndim != 1:
        raise ValueError(f"result is a batch of shape {t.shape[:-1]}. Draw one path at a time.")
    if y is None:
        leaves = jax.tree.leaves_with_path(result.x)
        parts = [(f"x{jax.tree_util.keystr(key)}", np.asarray(leaf)) for key, leaf in leaves]
    else:
        parts = [common.named("y", y)]
        if parts[0][1].shape[:1] != t.shape:
            raise ValueError(f"y has shape {parts[0][1].shape}, but the path has {len(t)} rows.")
    labels = [f"{name}{list(at) or ''}" for name, a in parts for at in np.ndindex(a.shape[1:])]
    count = max(int(result.points), 1)
    values = np.concatenate([a.reshape(len(t), -1) for _, a in parts], 1)[:count]
    t, turns = t[:count], np.asarray(result.at_turn)[:count]

    ax, few = common.axes(ax), len(labels) <= common.FEW
    for number, (label, line) in enumerate(zip(labels, values.T, strict=True)):
        own = {"label": label} if few else {"color": common.ORDERED(number / len(labels))}
        ax.plot(t, line, **common.styled(style, **own if len(labels) > 1 else {}))
    if turns.any():
        listed = "turn" in ax.get_legend_handles_labels()[1]
        dots = np.repeat(t[turns], len(labels)), values[turns].ravel()
        ax.plot(*dots, "o", color="black", markersize=4, zorder=4, label="_" * listed + "turn")
    if not result.converged:
        common.mark_failures(ax, np.full(len(labels), t[-1]), values[-1])
    ax.set(xlabel="t", ylabel=parts[0][0] if len(parts) == 1 else "x")
    common.tidy(ax)
    common.legend(ax)
    return ax
