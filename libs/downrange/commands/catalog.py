"""The catalog's commands. It lives in its service's memory, so even reads are commands."""

from typing import cast

from downrange import catalog_answers as a
from downrange import catalog_messages as m
from downrange import pass_messages as passes
from downrange_runtime.commands import Command, Done
from downrange_runtime.validation import Strict

CATALOG = "/vehicles/{vehicle}/catalog"
_TIMEOUT_S, _BUILD_TIMEOUT_S = 60, 900

PING = Command(
    "catalog.ping",
    m.Ping,
    a.Pong,
    "read",
    "Answer with the same key.",
    route="GET /catalog/ping",
    ignores_unknown_query=True,
    timeout_s=_TIMEOUT_S,
)
VEHICLES = Command(
    "catalog.vehicles",
    Strict,
    a.BuiltVehicles,
    "read",
    "The vehicles whose catalog is built.",
    route="GET /catalogs",
    timeout_s=_TIMEOUT_S,
)
STATUS = Command(
    "catalog.status",
    m.ForVehicle,
    a.SummaryFields,
    "read",
    "What the catalog holds, and what it is sending.",
    route=f"GET {CATALOG}",
    timeout_s=_TIMEOUT_S,
)
BUILD = Command(
    "catalog.build",
    m.ForVehicle,
    a.SummaryFields,
    "operate",
    "Read the vehicle's directories anew.",
    route=f"POST {CATALOG}/build",
    timeout_s=_BUILD_TIMEOUT_S,
)
CLEAR = Command(
    "catalog.clear",
    m.ForVehicle,
    a.SummaryFields,
    "operate",
    "Forget the catalog, what was sent and changed priorities. No file is touched.",
    route=f"POST {CATALOG}/clear",
    timeout_s=_TIMEOUT_S,
)
LIST = Command(
    "catalog.list",
    m.ListProducts,
    a.ProductPage,
    "read",
    "A page of the products, in downlink order.",
    timeout_s=_TIMEOUT_S,
)
REJECTED = Command(
    "catalog.rejected",
    m.ListRejected,
    a.RejectedPage,
    "read",
    "A page of the rejected files.",
    timeout_s=_TIMEOUT_S,
)
START = Command(
    "catalog.start",
    m.Start,
    a.Transmitted,
    "operate",
    "Start a transmission.",
    timeout_s=_TIMEOUT_S,
)
FOLLOW = Command(
    "catalog.follow",
    m.Follow,
    a.Transmitted,
    "read",
    "A transmission's progress, when it ends or else after a moment.",
    timeout_s=_TIMEOUT_S,
)
STOP = Command(
    "catalog.stop",
    m.Stop,
    a.Stopped,
    "operate",
    "Tell the transmission to stop.",
    timeout_s=_TIMEOUT_S,
)
ADD = Command(
    "catalog.add",
    m.ForFile,
    a.ProductFields,
    "operate",
    "Take in a file of the vehicle's directories, without waiting for it to be noticed.",
    route=f"POST {CATALOG}/products",
    timeout_s=_BUILD_TIMEOUT_S,
)
SET_PRIORITY = Command(
    "catalog.set_priority",
    m.SetPriority,
    a.ProductFields,
    "operate",
    "Change a product's priority.",
    route=f"PATCH {CATALOG}/products/{{file:path}}",
    timeout_s=_TIMEOUT_S,
)
DELETE = Command(
    "catalog.delete",
    m.ForFile,
    cast(type[a.ProductFields | a.RejectedFields], a.ProductFields | a.RejectedFields),
    "operate",
    "Delete a file on board. A copy in the store stays.",
    route=f"DELETE {CATALOG}/products/{{file:path}}",
    timeout_s=_TIMEOUT_S,
)
WRITE_LISTING = Command(
    "catalog.write_listing",
    m.WriteListing,
    a.WrittenListing,
    "operate",
    "Add a product that lists the catalog.",
    timeout_s=_TIMEOUT_S,
)
BACKLOG = Command(
    "catalog.backlog",
    m.ForVehicle,
    passes.Backlog,
    "read",
    "The bits that are still to be sent, by bin.",
    route=f"GET {CATALOG}/backlog",
    timeout_s=_TIMEOUT_S,
)
PASSES = Command(
    "catalog.passes",
    passes.ListPasses,
    a.Passes,
    "read",
    "Predicted and actual volumes of the passes of played plans.",
    route="GET /vehicles/{vehicle}/passes",
    timeout_s=_TIMEOUT_S,
)
LOAD = Command(
    "catalog.load",
    passes.LoadList,
    a.SummaryFields,
    "operate",
    "Say what a vehicle has on board whose directories are not here. It replaces the last list.",
    route=f"PUT {CATALOG}/list",
    timeout_s=_TIMEOUT_S,
    needs_room=True,
)
CREDIT = Command(
    "catalog.credit",
    passes.CreditPass,
    a.PassReportFields,
    "publish",
    "Count a recording that has just been imported toward a pass.",
    route="POST /vehicles/{vehicle}/recordings",
    timeout_s=_TIMEOUT_S,
)
LOCATE = Command(
    "catalog.locate",
    passes.Locate,
    a.WhereaboutsFields,
    "read",
    "Where a product is: on board, in the store, and in which channels.",
    timeout_s=_TIMEOUT_S,
)
INGEST = Command(
    "catalog.ingest",
    m.ForFile,
    a.IngestedFields,
    "operate",
    "Publish a stored product's records again.",
    route="POST /vehicles/{vehicle}/products/{file:path}/ingest",
    timeout_s=_BUILD_TIMEOUT_S,
)
PARTIAL = Command(
    "catalog.partial",
    m.ForVehicle,
    m.PartialFiles,
    "read",
    "The files that have come down only in part, with the ranges that they lack.",
    route="GET /vehicles/{vehicle}/catalog/partial",
)

HOLD = Command(
    "catalog.hold",
    passes.HoldPlay,
    Done,
    None,
    "Keep a stopping play's pass from running ahead.",
    timeout_s=3,
)
# Only the broker knows which replica is the active one, so the others reach it with these.
ADVANCE = Command("catalog.advance", passes.Advance, Done, None, "Look for passes to send.")
ADOPT = Command("catalog.adopt", Strict, Done, None, "Load the catalogs of an earlier process.")
