"""Apache DataSketches' own library, for the tests and the benchmark.

Each line of the input is a request, whose answer is a line of the output. Sketches are in hexadecimal.

    build P BITS KIND FIRST LAST    the compact and the updatable sketch of some values
    unite P SKETCH...               the union's updatable sketch, and its estimate
    estimate SKETCH                 its estimate
    time SKETCH                     the nanoseconds that decoding it takes
"""

import sys
import timeit
from collections.abc import Callable

from datasketches import hll_sketch, hll_union, tgt_hll_type

WIDTHS = {"4": tgt_hll_type.HLL_4, "6": tgt_hll_type.HLL_6, "8": tgt_hll_type.HLL_8}
VALUES: dict[str, Callable[[int], int | float | str]] = {
    "integer": lambda i: i - 5,
    "float": lambda i: (i - 5) / 4,
    "text": lambda i: f"café {i}",
}


def decode(sketch: str) -> hll_sketch:
    return hll_sketch.deserialize(bytes.fromhex(sketch))


def build(p: str, bits: str, kind: str, first: str, last: str) -> str:
    sketch = hll_sketch(int(p), WIDTHS[bits])
    for i in range(int(first), int(last) + 1):
        sketch.update(VALUES[kind](i))
    return f"{sketch.serialize_compact().hex()} {sketch.serialize_updatable().hex()}"


def unite(p: str, *sketches: str) -> str:
    union = hll_union(int(p))
    for sketch in sketches:
        union.update(decode(sketch))
    result = union.get_result()
    return f"{result.serialize_updatable().hex()} {result.get_estimate()}"


def estimate(sketch: str) -> str:
    return str(decode(sketch).get_estimate())


def time(sketch: str) -> str:
    names = {"decode": hll_sketch.deserialize, "data": bytes.fromhex(sketch)}
    return str(min(timeit.repeat("decode(data)", globals=names, number=1000, repeat=15)) * 1e6)


REQUESTS: dict[str, Callable[..., str]] = {it.__name__: it for it in (build, unite, estimate, time)}

for line in sys.stdin:
    request, *arguments = line.split()
    print(REQUESTS[request](*arguments), flush=True)
