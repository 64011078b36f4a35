"""Matrix products, computed one small tile of the result at a time.

A tile's sums stay in registers and advance together, so that each number that is loaded serves several multiply-adds.
One sum after another would need a load for each multiply-add, and the processor would wait for the loads. Where
the factors' columns are dense, the sums are a loop, because a processor fetches long code more slowly than it runs it.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from casadi import SX

from .instructions import Place, Writer

# A tile's 12 sums, 3 numbers of the right factor and 1 of the left fill the 16 vector registers of the smallest target.
TILE_COLUMNS, TILE_SUMS = 3, 12
SHORTEST_LOOP = 8  # steps. Fewer are faster when they are written out.

Index = tuple[int, int]
Entry = Place | float  # of a matrix: in memory, or a constant
Entries = dict[Index, Entry]
Places = dict[Index, Place]
Terms = Sequence[tuple[Entries, Entries, int, int]]  # for each `Term`: its factors, their number of rows, and its sign
Step = list[tuple[Index, Entry, Entry]]  # for one k: the sums that grow, each with its two factors


class Term(NamedTuple):
    """The product ± leftᵀ right. Every entry of the two factors is a symbol or a constant."""

    left: SX
    right: SX
    sign: int = 1


class Product(NamedTuple):
    """The assignment of `start` plus the sum of the `terms` to each of the `targets`, which are matrices of symbols.

    Only the entries that the first target has are computed. An entry of `start` may be the same symbol as that entry
    of a target. No other symbol may be both read and written.
    """

    targets: Sequence[SX]
    start: SX
    terms: Sequence[Term]


def _tiles(indices: Sequence[Index]) -> Iterator[list[Index]]:
    """Split the entries of a sparse matrix into tiles of a few neighbouring columns, each listed row by row."""
    columns = sorted({column for _, column in indices}, reverse=True)
    for first in range(0, len(columns), TILE_COLUMNS):
        strip = sorted((index for index in indices if index[1] in columns[first : first + TILE_COLUMNS]), reverse=True)
        tile: list[Index] = []
        for _, group in itertools.groupby(strip, key=lambda index: index[0]):
            if len(tile) + len(row := list(group)) > TILE_SUMS:
                yield tile
                tile = []
            tile += row
        yield tile


def _runs(tile: Sequence[Index], left: Entries, right: Entries, depth: int) -> Iterator[tuple[Step, int]]:
    """Yield the steps of a tile's sums over k, each with the number of times that it repeats one place further on."""

    def step(k: int) -> Step:
        return [((i, j), left[k, i], right[k, j]) for i, j in tile if (k, i) in left and (k, j) in right]

    def moved(factors: Step, by: int) -> Step:
        def move(entry: Entry) -> Entry:
            return entry if isinstance(entry, float) else (entry[0], entry[1] + by, entry[2])

        return [(index, move(a), move(b)) for index, a, b in factors]

    for _, group in itertools.groupby(range(depth), key=lambda k: moved(step(k), -k)):
        run = list(group)
        if len(run) < SHORTEST_LOOP:
            yield from ((step(k), 1) for k in run)
        elif first := step(run[0]):
            yield first, len(run)


def _write_step(writer: Writer, step: Step, sign: int, sums: dict[Index, str]) -> None:
    """Emit one step, which loads each of its numbers once, and update the `sums`."""

    @functools.cache
    def value(entry: Entry) -> str:
        return writer.constant(entry) if isinstance(entry, float) else writer.load(*entry)

    for index, a, b in step:
        sums[index] = writer.multiply_add([value(a), value(b), sums[index]], (sign, 1))


def _write_tile(writer: Writer, tile: Sequence[Index], start: Places, terms: Terms, targets: Sequence[Places]) -> None:
    """Emit a call of a function that computes one tile. Tiles that differ only in their position share the function."""
    with writer.function() as relative:

        def factor(role: str, entry: Entry) -> Entry:
            return entry if isinstance(entry, float) else relative(role, entry)

        sums = dict.fromkeys(tile, writer.constant(0.0))
        sums |= {index: writer.load(*relative("sum", start[index])) for index in tile if index in start}
        for left, right, depth, sign in terms:
            for step, count in _runs(tile, left, right, depth):
                growing = {index: sums[index] for index, _, _ in step}
                with writer.loop(count, growing) if count > 1 else contextlib.nullcontext():
                    _write_step(
                        writer, [(at, factor("left", a), factor("right", b)) for at, a, b in step], sign, growing
                    )
                sums |= growing
        for target in targets:
            for index in filter(target.__contains__, tile):
                writer.store(sums[index], *relative("sum", target[index]))


def write_product(product: Product, place: Callable[[SX], Place], writer: Writer) -> None:
    """Emit a product's instructions. `place` finds a symbol in memory."""

    def entries(matrix: SX) -> Entries:
        values = (float(each) if each.is_constant() else place(each) for each in matrix.nonzeros())
        return dict(zip(zip(*matrix.sparsity().get_triplet(), strict=True), values, strict=True))

    def places(matrix: SX) -> Places:
        return dict(zip(zip(*matrix.sparsity().get_triplet(), strict=True), map(place, matrix.nonzeros()), strict=True))

    targets, start = [places(each) for each in product.targets], places(product.start)
    terms = [(entries(left), entries(right), left.size1(), sign) for left, right, sign in product.terms]
    for tile in _tiles(list(targets[0])):
        _write_tile(writer, tile, start, terms, targets)
