"""Flows on a map, how they differ between two scenarios, and how they match counts."""

from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, Normalize, to_rgba

from jaxvi.plot import common
from jaxvi.plot.roads import Roads
from jaxvi.traffic import Equilibrium, Estimate, Validation
from jaxvi.traffic.model.matching import all_links
from jaxvi.traffic.paths.result import require_one_result
from jaxvi.traffic.validation import GOOD_GEH

_HAIRLINE = 0.12  # of the widest link
_UNUSED = "#c6cdd4"
_WARM = ListedColormap(mpl.colormaps["magma"](np.linspace(0.85, 0.1, 256)))
_SIGNED = LinearSegmentedColormap.from_list(
    "signed", ["#16508f", "#4f9bcb", _UNUSED, "#ea8457", "#b0172a"]
)


def flows(
    result: Equilibrium,
    ax: Axes | None = None,
    *,
    color: Any = None,
    coordinates: Mapping[Any, Any] | None = None,
    cmap: Any = None,
    norm: Normalize | None = None,
) -> Axes:
    """Draw a network with each link as wide as its flow, on the right of its direction of travel.

    Args:
        result: one result of `traffic.assign`.
        color: a number for each link to colour it by, or `{"name": numbers}`. By default the flow,
            with unused links grey. A number that is not finite is grey too.
        coordinates: a mapping from node ids to (x, y). By default the network's, or failing those
            a schematic layout.
        cmap, norm: as in matplotlib. Give several maps one `norm` to compare their colours.
    """
    require_one_result(result)
    network, amounts = result.network, common.numbers("flows", result.flows)
    if color is None:
        name, values = "flow", np.where(amounts > 0, amounts, np.nan)
        norm = norm or Normalize(0, np.nanmax(values, initial=0) or 1)
    else:
        name, values = common.named("color", color)
    if values.shape != amounts.shape:
        raise ValueError(
            f"color must be one number for each of the {len(amounts)} links, but it has shape "
            f"{values.shape}."
        )
    roads = Roads.of(_ends(network.tails, network.heads), [network], coordinates)
    scale = ScalarMappable(norm or common.scale_for(values), cmap or _WARM)
    return _draw(common.axes(ax), roads, amounts, values, scale, name, [result])


def difference(
    before: Equilibrium,
    after: Equilibrium,
    ax: Axes | None = None,
    *,
    coordinates: Mapping[Any, Any] | None = None,
    cmap: Any = None,
    norm: Normalize | None = None,
) -> Axes:
    """Draw the change in each link's flow: red for more and blue for less, as wide as its size.

    The two networks may differ. Links are matched as by `traffic.compare`, and one that a network
    lacks has no flow there. The other arguments are those of `flows`.
    """
    for result in before, after:
        require_one_result(result)
    old, new, _ = all_links(before.network, after.network)
    values = np.append(after.flows, 0)[new] - np.append(before.flows, 0)[old]
    added = new[old < 0]
    ends = _ends(before.network.tails, before.network.heads)
    ends += _ends(after.network.tails[added], after.network.heads[added])
    roads = Roads.of(ends, [before.network, after.network], coordinates)
    # Changes at the level of the solver's error must not fill the scale.
    noise = 1e-6 * np.nanmax(np.asarray(before.flows), initial=0)
    largest = np.nanmax(np.abs(values), initial=noise) or 1
    scale = ScalarMappable(norm or Normalize(-largest, largest), cmap or _SIGNED)
    sizes = np.abs(values) * (largest > noise)
    return _draw(common.axes(ax), roads, sizes, values, scale, "change in flow", [before, after])


def counts(fit: Validation | Estimate | Mapping[str, Validation], ax: Axes | None = None) -> Axes:
    """Draw modelled against counted flows, over the band in which GEH is under 5.

    Args:
        fit: from `traffic.validate`, or a dict of several by their labels. One from
            `traffic.estimate_demand` shows the prior's flows and the fitted ones.
    """
    if isinstance(fit, Estimate):
        fit = {"prior": fit.before, "fitted": fit.after}
    fits = fit if isinstance(fit, Mapping) else {"": fit}
    if not fits or not all(isinstance(own, Validation) for own in fits.values()):
        raise ValueError("fit must be what traffic.validate or traffic.estimate_demand gives.")
    ax, hours = common.axes(ax), next(iter(fits.values())).hours
    most = max(np.nanmax([*own.flows, *own.counts.values]) for own in fits.values())
    top = 1.04 * (most or 1)
    # The flows m with 2(m − c)² = GEH²·hours·(m + c).
    counted, quarter = top * np.linspace(0, 1, 200) ** 2, GOOD_GEH**2 * hours / 4
    reach = np.sqrt(quarter * (quarter + 4 * counted))
    band = np.maximum(counted + quarter - reach, 0), counted + quarter + reach
    ax.fill_between(counted, *band, color=_UNUSED, alpha=0.5, lw=0, label=f"GEH under {GOOD_GEH}")
    ax.plot([0, top], [0, top], color=common.MUTED, linewidth=0.8)
    for name, own in fits.items():
        figures = f"{own.share_under_5:.0%} in the band, R² {own.r_squared:.3f}"
        label = f"{name}: " * bool(name) + figures + ", not converged" * (not own.converged)
        size = np.clip(60 / np.sqrt(len(own.flows)), 2.5, 6)
        ax.plot(own.counts.values, own.flows, "o", ms=size, mew=0, alpha=0.8, label=label)
    ax.set(xlim=(0, top), ylim=(0, top), xlabel="counted", ylabel="modelled", aspect="equal")
    common.tidy(ax)
    common.legend(ax, loc="upper left")
    return ax


def _ends(tails: np.ndarray, heads: np.ndarray) -> list[tuple[Any, Any]]:
    return list(zip(tails.tolist(), heads.tolist(), strict=True))


def _draw(
    ax: Axes,
    roads: Roads,
    sizes: np.ndarray,
    values: np.ndarray,
    scale: ScalarMappable,
    name: str,
    results: list[Equilibrium],
) -> Axes:
    sizes = np.nan_to_num(sizes, posinf=0).clip(0)
    widths = roads.widest(ax) * (_HAIRLINE + (1 - _HAIRLINE) * sizes / (sizes.max() or 1))
    colours = scale.to_rgba(values)
    colours[~np.isfinite(values)] = to_rgba(_UNUSED)
    roads.draw(ax, widths, colours)
    common.colour_bar(ax, scale, name, shrink=0.75)
    if not all(result.converged for result in results):
        place: Any = {"transform": ax.transAxes, "ha": "right", "size": "small"}
        ax.text(1, 0, "not converged", color=common.FAILURE, **place)
    return ax
