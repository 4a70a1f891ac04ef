"""A vehicle with a recorder, which downlinks its catalog when it is commanded to."""

import json

from downrange_formats.fprime import listing
from downrange_formats.fprime.products import read_header, write_product
from downrange_formats.times import format_time, now_us
from tests.link import making
from tests.link.flight import Flight
from tests.loop.conftest import S, plan

BUILD, TRANSMIT, HALT = 21, 22, 23


def dictionary():
    whole = json.loads(making.dictionary())
    whole["commands"] += [
        {"name": f"cat.{name}", "opcode": opcode, "formalParams": []}
        for name, opcode in (("BUILD", BUILD), ("TRANSMIT", TRANSMIT), ("HALT", HALT))
    ]
    return json.dumps(whole).encode()


def listing_of(products, time):
    headers = {name: read_header(each, len(each)) for name, each in products.items()}
    entries = [
        listing.Entry(h.id, h.priority, h.time, h.file_size, "pending", name)
        for name, h in headers.items()
    ]
    [part] = listing.listing_parts(entries)
    return write_product(part, id=listing.CONTAINER, priority=0, time=time)


def soon(*activities, seconds, **settings):
    """A plan that starts so many seconds from now, and its start."""
    start = now_us() + round(seconds * S)
    return plan(*activities, start=format_time(start), **settings), start


class Recorder(Flight):
    def __init__(self, products, in_a_pass):
        super().__init__()
        self.products, self._in_a_pass, self._built = dict(products), in_a_pass, []

    def obey(self, opcode, arguments):
        if opcode == BUILD:
            self._built = list(self.products)[: self._in_a_pass]
        while opcode == TRANSMIT and self._built:
            name = self._built.pop(0)
            self.file(f"./DpCat/{name}", self.products.pop(name))
        return super().obey(opcode, arguments)
