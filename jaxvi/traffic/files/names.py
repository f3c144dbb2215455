"""The usual names of columns."""

import functools
import re
import unicodedata
from typing import Any

from jaxvi.traffic.files import units
from jaxvi.traffic.files.text import plain

# For each role, groups of names from the surest to the loosest. A table's column is the one in
# the first group that has any; two in one group are ambiguous.
Roles = dict[str, tuple[str, ...]]

LINKS: Roles = {
    "from": (
        "fromnodeid fromnode fromnodeno initnode tailnode anode nodea startnode sourcenode inode",
        "from fromid tail init source src start upstream",
        "origin u i",
    ),
    "to": (
        "tonodeid tonode tonodeno termnode headnode bnode nodeb endnode targetnode jnode",
        "to toid head term target dst end downstream",
        "destination dest v j",
    ),
    "link_id": ("linkid", "link linkno edgeid edge arcid arc", "id"),
    "free_flow_time": (
        "freeflowtime freeflowtraveltime fft fftt fftime ftime freetime t0",
        "time traveltime minutes",
    ),
    "capacity": ("capacity linkcapacity totalcapacity", "cap"),
    "lane_capacity": ("lanecapacity capacityperlane",),
    "lanes": ("lanes numlanes numberoflanes nlanes",),
    "b": ("b alpha bpralpha bprb",),
    "power": ("power beta bprbeta bprpower exponent",),
    "length": ("length linklength", "distance dist len"),
    "speed": ("freespeed freeflowspeed ffs ffspeed", "speed", "speedlimit maxspeed"),
    "toll": ("toll tolls", "vdftoll vdftoll1"),
    "link_type": ("linktype", "type"),
    "directed": ("directed isdirected oneway",),
    "two_way": ("twoway bidirectional bothways undirected",),
    "direction": ("direction", "dir"),
    "allowed_uses": ("alloweduses alloweduse allowedus allowedmodes", "modes"),
    "preload": ("preload preloads preloadvolume preloadflow", "vdfpreload vdfpreload1"),
    "conical_alpha": ("conicalalpha conicalpha",),
    "capacity_factor": (),
    "geometry": ("geometry", "wkt geom thegeom wktgeom"),
    "geometry_id": ("geometryid",),
    "dir_flag": ("dirflag",),
}
# GMNS columns that override a role, cell by cell.
OVERRIDES: Roles = {
    "vdf_free_flow_time": ("vdffftt1", "vdffftt"),
    "vdf_capacity": ("vdfcap1", "vdfcap"),
    "vdf_b": ("vdfalpha1", "vdfalpha"),
    "vdf_power": ("vdfbeta1", "vdfbeta"),
}
DEMAND: Roles = {
    "origin": (
        "ozoneid origtaz origin originzone originid originzoneid origintaz ozone otaz fromzone "
        "fromzoneid fromtaz",
        "orig o from source fromnode fromnodeid originnode onodeid initnode anode i",
    ),
    "destination": (
        "dzoneid desttaz destination destinationzone destinationid destinationzoneid destzone "
        "destinationtaz dzone dtaz tozone tozoneid totaz",
        "dest d to target tonode tonodeid destinationnode dnodeid termnode bnode j",
    ),
    "trips": ("trips volume demand total flow odflow totaltrips vehicles", "value count"),
}
NODES: Roles = {
    "node": ("nodeid node nodeno", "id n"),
    "zone": ("zoneid zone taz tazid",),
    "x": ("xcoord x xcoordinate", "lon long lng longitude easting"),
    "y": ("ycoord y ycoordinate", "lat latitude northing"),
    "no_through": ("nothrough",),
    "centroid": ("iscentroid",),
    "node_type": ("nodetype", "type"),
    "point": ("geometry", "wkt wktcoord geom"),
}
ZONES: Roles = {
    "zone": ("zoneid zone taz tazid", "id"),
    "zone_nodes": (
        "centroidnodeid centroidnode centroidid",
        "activitynodes accessnodevector accessnodes",
        "nodeidlist nodeids nodes nodeid node",
        "centroid",
    ),
}
TURNS: Roles = {
    "from_link": ("iblinkid fromlinkid fromlink inlinkid inlink inboundlink iblink",),
    "to_link": ("oblinkid tolinkid tolink outlinkid outlink outboundlink oblink",),
    "from_node": ("fromnodeid fromnode anode inode", "from a i"),
    "via_node": ("vianodeid vianode via atnode nodeid node jnode", "at through b bnode j"),
    "to_node": ("tonodeid tonode cnode knode", "to c k"),
    "penalty": ("penalty turnpenalty", "delay turndelay", "cost time"),
    "banned": ("banned ban prohibited isbanned forbidden",),
    "allowed_uses": LINKS["allowed_uses"],
}
CLASSES: Roles = {
    "name": ("class userclass classname modetype agenttype", "name mode"),
    "demand": ("demand demandfile trips matrix file",),
    "share": ("share",),
    "value_of_time": ("valueoftime vot",),
    "car_equivalents": ("carequivalents pce pcu pcuf",),
    "use": ("use uses alloweduses",),
    "banned": ("banned bannedlinks",),
}
HOURLY_CLASSES = "modetype", "agenttype"  # TAPLite and DTALite give values of time by the hour
PRELOAD: Roles = {
    **{role: LINKS[role] for role in ("from", "to", "link_id")},
    "flow": (*LINKS["preload"], "flow volume", "pce pcu vehicles"),
}
CONFIG: Roles = {"length": ("longlength",), "speed": ("speed",), "crs": ("crs",)}
SETTINGS: Roles = {"start": ("demandperiodstarting",), "end": ("demandperiodending",)}
GEOMETRY: Roles = {role: LINKS[role] for role in ("geometry_id", "geometry")}
USE_GROUPS: Roles = {"group": ("usegroup group",), "uses": ("uses",)}
USE_DEFINITIONS: Roles = {
    "use": ("use modename",),
    "letter": ("modeid",),
    "car_equivalents": CLASSES["car_equivalents"],
}
# Columns whose values tell apart rows that must not be added up.
PERIODS = "period timeperiod demandperiod tod timeofday timeday timeslice scenario"
MODES = "mode modetype agenttype class userclass vehicleclass vehicletype vehtype vehicle use"
DEMAND_KINDS = f"{PERIODS} {MODES} hour time interval day year purpose"
FLOWS: Roles = {
    "from": LINKS["from"],
    "to": LINKS["to"],
    "link_id": LINKS["link_id"],
    "flow": ("flow flows volume linkflow linkvolume", "vol totalflow totalvolume pcetot"),
}
COUNTS: Roles = {
    **{role: LINKS[role] for role in ("from", "to", "link_id", "two_way", "directed")},
    "count": (
        "count counts observed observedcount obscount trafficcount countvolume observedvolume "
        "obsvolume observedflow counted totalcount counttotal",
        "volume vol flow vehicles totalvolume",
        "total",
    ),
    "direction": ("direction", "dir"),
    "class": ("class userclass vehicleclass vehicletype vehtype modetype", "mode vehicle"),
    "screenline": ("screenline screenlineid screenlinename screenlineno", "cordon cutline"),
    "count_id": ("countid stationid siteid sensorid detectorid", "station site sensor detector"),
    "weight": ("weight",),
}
# How a column of one class's vehicles may be named.
CLASS_COLUMNS = "flow {}", "count {}", "volume {}", "{} flow", "{} count", "{} volume", "{}", "{}s"
COUNT_PERIODS = f"{PERIODS} hour time starttime interval day date year"
ROLES = [*{**LINKS, **DEMAND, **NODES, **ZONES, **TURNS, **FLOWS, **COUNTS}, "car_equivalents"]

_UNITS = rf"{units.PATTERN}|vph|veh[_/]h|vphpl|pcu|pcu[_/]h|cents|usd|eur"
_SUFFIX = re.compile(rf"(.+?)[ _/](?:in[ _])?({_UNITS})")
_CAMEL = re.compile(rf"(?<=[a-z])(?=[A-Z].)(?=(?i:{_UNITS})$)")
_BRACKETS = re.compile(r"([^(\[]+)[(\[](.*)[)\]]")


def split_unit(name: Any) -> tuple[str, str]:
    """A column's name in lower-case letters and digits, and its unit if it states one."""
    return _split_unit(str(name)[:200])


@functools.lru_cache(4096)
def _split_unit(name: str) -> tuple[str, str]:
    text = _CAMEL.sub(" ", unicodedata.normalize("NFC", plain(name)).strip(), 1).lower()
    match = _BRACKETS.fullmatch(text) or _SUFFIX.fullmatch(text)
    text, unit = match.groups() if match else (text, "")
    return re.sub(r"[\W_]", "", text).replace("α", "alpha").replace("β", "beta"), unit.strip()


def key(name: Any) -> str:
    return split_unit(name)[0]


def spelling(name: Any) -> str:
    """A name as a user would type it to pick it out: with its unit, in any case."""
    return " ".join(unicodedata.normalize("NFC", plain(str(name))).casefold().split())


def role_of(name: Any, roles: Roles) -> str | None:
    found = key(name)
    return next((r for r, groups in roles.items() if found in " ".join(groups).split()), None)
