"""`read`: from a user's files or DataFrames to a `Network`."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

from jaxvi.traffic.files.assembly import assemble
from jaxvi.traffic.files.errors import FileWarning
from jaxvi.traffic.files.options import Reading
from jaxvi.traffic.model.network import Network


def read(
    network: Any,
    trips: Any = None,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
    *,
    nodes: Any = None,
    zones: Any = None,
    turns: Any = None,
    unlisted_turns: Literal["allow", "ban"] | None = None,
    preload: Any = None,
    classes: Any = None,
    columns: Mapping[str, Any] | None = None,
    where: Mapping[str, Any] | None = None,
    use: str | None = None,
    cost: Literal["bpr", "conical", "priority"] = "bpr",
    length_unit: str | None = None,
    speed_unit: str | None = None,
    time_unit: str | None = None,
    default_speed: float | None = None,
    default_capacity: float | None = None,
    capacity_factor: float | None = None,
    reverse_rows: Literal["same", "parallel"] | None = None,
    no_through: Literal["zones"] | Iterable[Hashable] | None = None,
    drop_unroutable: bool = False,
    crs: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> Network:
    """Read a network from TNTP, GMNS, CSV, xlsx, OMX or GIS files, or from DataFrames.

    The result's `notes` tell of each default and each choice that was made on the way. A doubt
    that could change the flows is also a `FileWarning`, which names the option that settles it.

    >>> import pandas as pd
    >>> links = pd.DataFrame({"from": ["a"], "to": ["b"], "time": [5], "capacity": [900]})
    >>> read(links, pd.DataFrame({"origin": ["a"], "destination": ["b"], "trips": [300]}))
    Network(1 link, 2 nodes, 2 zones, 1 pair, 300 trips)

    Args:
        network: a folder, a workbook, or the links as a file or DataFrame. "book.xlsx#Sheet"
            names a sheet, and "roads.gpkg#links" a layer.
        trips: a TNTP file, a long or square table, an OMX file ("trips.omx#matrix") or a square
            array. By default the file or sheet that lies with the links.
        toll_factor, distance_factor: the cost of a unit of toll and of length. By default a TNTP
            file's tags, or zero.
        nodes, zones, turns, preload, classes: tables of coordinates, of zones' nodes, of turn
            penalties and bans, of fixed flows, and of user classes. By default those that lie
            with the links. False leaves one out.
        unlisted_turns: whether to "allow" or "ban" the other turns at a node with listed ones.
        columns: the names of columns by their role, such as {"capacity": "CAP_AM"}. None as a
            name leaves the role without a column.
        where: the rows to take, such as {"period": "AM"}. A list or "*" takes several values.
        use: what the trips are, in the words of `allowed_uses`. By default cars.
        cost: "bpr", "conical", or "priority" for `PriorityJunctions`.
        length_unit, speed_unit, time_unit: the units of the link table, such as "m" and "km/h".
        default_speed, default_capacity: for links that lack one. The capacity is a lane's.
        capacity_factor: what to multiply capacities by, such as the hours of the trips' period.
        reverse_rows: whether a row that runs against a two-way row is the "same" road's way
            back, or a "parallel" road. By default the same if their ids or lengths are.
        no_through: the nodes that carry no through traffic, or "zones" for all zones' nodes.
            By default those that the files close, or mark as centroids.
        drop_unroutable: leave out trips that have no route or name an unknown zone, and list
            them in the result's `dropped`.
        crs: the coordinate system, such as "EPSG:4326". By default the one that the files state.
        decimal: the decimal mark of numbers such as 1.234, in tables that do not show it.
        encoding: the code page of text files that have no byte-order mark.

    Raises:
        FileError: a `ValueError` with the file, the line, what was found and what was expected.
        UnroutableDemand: a `ValueError` that lists the pairs and their trips.
    """
    options = {name: value for name, value in locals().items() if name not in ("network", "trips")}
    reading = Reading(**options)
    built = assemble(network, trips, reading)
    for text in reading.warnings:
        warnings.warn(text, FileWarning, stacklevel=2)
    return built
