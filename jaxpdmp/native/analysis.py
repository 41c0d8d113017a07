"""Which parts of a graph are live, and which of its values vary from lane to lane."""

import collections
from collections.abc import Collection, Iterable, Iterator

from jaxpdmp.native.graph import Block, Loop, Memory, Node, Store

Item = Node | Loop | Store


def _effects(block: Block, outputs: Collection[Memory]) -> Iterator[Item]:
    for item in block.items:
        if isinstance(item, Loop):
            yield from _effects(item.body, outputs)
        elif item.memory in outputs if isinstance(item, Store) else item.op == "write":
            yield item


def _inputs(item: Item) -> Iterable[Item]:
    """Return what an item's value follows from."""
    if isinstance(item, Loop):
        return item.enter, item.again
    if isinstance(item, Store):
        return item.index, item.value, item.where
    if item.op not in ("param", "result"):
        return item.args
    loop, i = item.source
    # Lanes leave a loop at different turns, but those within it have all made the same number.
    return loop.inits[i], loop.nexts[i], *([loop] if item.op == "result" else [])


def live_items(top: Block, outputs: Collection[Memory]) -> set[Item]:
    """Return all that these outputs need."""
    live: set[Item] = set()
    waiting = list(_effects(top, outputs))
    while waiting:
        if (item := waiting.pop()) not in live:
            live.add(item)
            waiting += _inputs(item)
            if (loop := (item.parent if isinstance(item, Loop) else item.block).loop) is not None:
                waiting.append(loop)
    return live


def varying_items(lane: Node, live: Collection[Item]) -> set[Item]:
    """Return what may differ between active lanes. All else is uniform, and stays a scalar."""
    users = collections.defaultdict(list)
    for item in live:
        for source in _inputs(item):
            users[source].append(item)
    varying: set[Item] = set()
    waiting: list[Item] = [lane]
    while waiting:
        if (item := waiting.pop()) not in varying:
            varying.add(item)
            waiting += users[item]
    return varying
