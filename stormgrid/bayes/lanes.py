"""A block of 8 pixels by 8 classes that numba keeps in vector registers.

These are LLVM's portable vector types. LLVM lowers each row of eight int32 lanes to whatever the
CPU has: one AVX2 register, two SSE2 or NEON registers, or plain scalars. Arrays must be
C-contiguous and are indexed flat, without bounds checks.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 8
ROW_STEP = 4  # rows are counted in 8-byte units, which a CPU scales for free when addressing
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_INT32, WIDTH)


_instructions: Any = intrinsic  # callers leave out the first parameter, which mypy cannot know


def _vector_at(builder: Any, data: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _transpose(builder: Any, vectors: list[Any]) -> list[Any]:
    """Swap the off-diagonal 1 x 1, then 2 x 2, then 4 x 4 blocks."""
    vectors = list(vectors)
    for size in (1, 2, 4):
        low = [WIDTH + lane - size if lane & size else lane for lane in range(WIDTH)]
        high = [WIDTH + lane if lane & size else lane + size for lane in range(WIDTH)]
        for row in (row for row in range(WIDTH) if not row & size):
            pair = vectors[row], vectors[row + size]
            vectors[row] = builder.shuffle_vector(*pair, ir.Constant(_VECTOR, low))
            vectors[row + size] = builder.shuffle_vector(*pair, ir.Constant(_VECTOR, high))
    return vectors


@_instructions
def sum_block(_: Any, table: Any, rows: Any, pixel: Any, sums: Any) -> Any:
    """Add up one table row per node, for 8 pixels from `pixel` on.

    `table` is int32 (node, row, lane) and `rows` is uint16 (node, pixel), counted in `ROW_STEP`s.
    The table has the classes side by side, so one vector addition serves all eight. `sums` is
    (lane, pixel): it has the pixels side by side, which is what later steps vectorise over.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table, rows, sums = (
            context.make_array(signature.args[at])(context, builder, args[at]) for at in (0, 1, 3)
        )
        n_nodes, n_pixels = cgutils.unpack_tuple(builder, rows.shape)
        per_node = builder.udiv(table.nitems, n_nodes)
        totals = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(WIDTH)]
        with cgutils.for_range(builder, n_nodes) as loop:
            node_table = builder.gep(table.data, [builder.mul(loop.index, per_node)])
            node_rows = builder.gep(rows.data, [builder.mul(loop.index, n_pixels)])
            for offset, total in enumerate(totals):
                row = builder.load(builder.gep(node_rows, [builder.add(args[2], _INT64(offset))]))
                start = builder.mul(builder.zext(row, _INT64), _INT64(WIDTH // ROW_STEP))
                term = builder.load(_vector_at(builder, node_table, start), align=4, typ=_VECTOR)
                builder.store(builder.add(builder.load(total), term), total)
        for lane, vector in enumerate(_transpose(builder, list(map(builder.load, totals)))):
            start = builder.add(builder.mul(_INT64(lane), n_pixels), args[2])
            builder.store(vector, _vector_at(builder, sums.data, start), align=4)

    return types.void(table, rows, types.int64, sums), build


@_instructions
def bits_as_float32(_: Any, bits: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.FloatType())

    return types.float32(types.int32), build


@_instructions
def float32_as_bits(_: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.bitcast(args[0], _INT32)

    return types.int32(types.float32), build
