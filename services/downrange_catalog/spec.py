"""What the rest of Downrange needs to know about the catalog service."""

from downrange import catalog_messages as catalog
from downrange import pass_messages as passes
from downrange.commands import catalog as commands
from downrange.commands.mending import commands_of
from downrange_catalog.settings import CatalogSettings
from downrange_runtime.commands import commands_in
from downrange_runtime.specs import EventType, ServiceSpec

SPEC = ServiceSpec(
    commands=(*commands_in(commands), *commands_of("catalog")),
    databases={"catalog": "downrange_catalog.layout"},
    settings={"catalog": CatalogSettings},
    data_queues=("downrange.catalog.downlink",),
    events={
        "catalog.built": EventType(catalog.Summary, "A vehicle's catalog was built."),
        "catalog.cleared": EventType(catalog.Summary, "A vehicle's catalog was cleared."),
        "catalog.directory_read": EventType(catalog.DirectoryRead, "A directory was read."),
        "catalog.product_added": EventType(catalog.Product, "A product appeared on board."),
        "catalog.product_sending": EventType(catalog.Product, "A product began to go down."),
        "catalog.product_sent": EventType(catalog.Product, "A product has gone down whole."),
        "catalog.priority_changed": EventType(catalog.Product, "A product got another priority."),
        "catalog.product_deleted": EventType(catalog.Product, "A product was deleted on board."),
        "catalog.listing_written": EventType(
            catalog.Product, "The catalog wrote its listing as a product."
        ),
        "catalog.product_rejected": EventType(
            catalog.Rejected, "A file on board is not a valid product."
        ),
        "catalog.rejected_deleted": EventType(catalog.Rejected, "A rejected file was deleted."),
        "catalog.started": EventType(catalog.Progress, "A transmission began."),
        "catalog.resumed": EventType(catalog.Progress, "A transmission went on after a restart."),
        "catalog.stopping": EventType(catalog.Progress, "A transmission was told to stop."),
        "catalog.finished": EventType(catalog.Progress, "A transmission ended."),
        "catalog.product_received": EventType(
            catalog.Reception, "A product is whole in the store."
        ),
        "catalog.file_received": EventType(
            catalog.Reception, "A file that is no product is whole in the store."
        ),
        "catalog.product_incomplete": EventType(catalog.Reception, "A file ended with holes."),
        "catalog.product_corrupt": EventType(catalog.Reception, "A file failed its checks."),
        "catalog.product_refused": EventType(catalog.Reception, "The store refused a file."),
        "catalog.product_ingested": EventType(
            passes.Ingested, "A product's records became telemetry."
        ),
        "catalog.product_not_ingested": EventType(
            passes.Ingested, "They could not become telemetry."
        ),
        "catalog.paused": EventType(passes.Paused, "The downlink paused."),
        "catalog.unpaused": EventType(passes.Paused, "The downlink went on."),
        "catalog.pass_closed": EventType(
            passes.PassReport, "A pass ended, with what it brought down."
        ),
        "catalog.pass_missed": EventType(
            passes.PassReport, "Nothing was received in a pass of a live play."
        ),
        "catalog.listed": EventType(catalog.Summary, "A distant vehicle has a new list."),
        "catalog.limit_reached": EventType(
            catalog.LimitReached, "Files or directories were left out."
        ),
        "catalog.command_refused": EventType(catalog.Trouble, "A command was refused."),
        "catalog.state_unreadable": EventType(
            catalog.Trouble, "A vehicle's saved state cannot be read."
        ),
    },
)
