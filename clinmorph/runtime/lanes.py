"""Sixteen float32 values as one value inside a kernel, with `+`, `-` and `*`.

Numba unrolls a loop this short and leaves it scalar, several times slower. LLVM splits these vectors to
fit whatever registers the processor has. Offsets count elements of a C-contiguous array, unchecked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, WIDTH)

Lanes = Any
_intrinsic: Any = intrinsic  # callers do not pass the typing context


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


def _pack(context: Any, builder: Any, values: Any, kinds: Any, picks: list[int]) -> Any:
    vector = ir.Constant(_VECTOR, None)
    for place, (value, kind) in enumerate(zip(values, kinds, strict=True)):
        vector = builder.insert_element(
            vector, context.cast(builder, value, kind, types.float32), _INDEX(place)
        )
    return _shuffle(builder, vector, vector, picks)


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors: a number fills every lane."""
    return [
        value if kind == _LANES else _pack(context, builder, [value], [kind], [0] * WIDTH)
        for value, kind in zip(values, signature.args, strict=True)
    ]


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, width: int) -> Any:
    if kind.dtype != types.float32 or kind.layout != "C":
        raise TypeError(f"Lanes need a C-contiguous float32 array, not {kind}.")
    element = builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
    return builder.bitcast(element, ir.VectorType(_FLOAT, width).as_pointer())


def _lesser(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _halve(builder: Any, vector: Any, join: Callable[[Any, Any], Any], width: int) -> Any:
    while vector.type.count > width:
        half = vector.type.count // 2
        low, high = (_shuffle(builder, vector, vector, [*range(at, at + half)]) for at in (0, half))
        vector = join(low, high)
    return vector


@_intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], WIDTH), align=4)

    return _LANES(array, types.intp), build


@_intrinsic
def load_bytes(_: Any, array: Any, offset: Any) -> Any:
    """Sixteen values of a uint8 array."""
    if array.dtype != types.uint8 or array.layout != "C":
        raise TypeError(f"Bytes come from a C-contiguous uint8 array, not {array}.")

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        run = builder.load(builder.bitcast(first, ir.VectorType(ir.IntType(8), WIDTH).as_pointer()), align=1)
        return builder.uitofp(run, _VECTOR)

    return _LANES(array, types.intp), build


@_intrinsic
def are_equal(_: Any, array: Any, offset: Any, other: Any) -> Any:
    """1 where two runs of an integer array agree, and else 0."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        kind = ir.VectorType(context.get_data_type(array.dtype), WIDTH).as_pointer()
        runs = [builder.load(builder.bitcast(builder.gep(data, [at]), kind), align=1) for at in values[1:]]
        return builder.uitofp(builder.icmp_unsigned("==", *runs), _VECTOR)

    return _LANES(array, types.intp, types.intp), build


@_intrinsic
def load_tile(_: Any, array: Any, offset: Any, stride: Any) -> Any:
    """Four runs of four values, `stride` apart."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, first, step = values
        offsets = [builder.add(first, builder.mul(step, step.type(row))) for row in range(4)]
        runs = [builder.load(_address(context, builder, array, data, at, 4), align=4) for at in offsets]
        halves = [_shuffle(builder, a, b, [*range(8)]) for a, b in (runs[:2], runs[2:])]
        return _shuffle(builder, halves[0], halves[1], [*range(WIDTH)])

    return _LANES(array, types.intp, types.intp), build


@_intrinsic
def gather(_: Any, volume: Any, i: Any, j: Any, k: Any, offset: Any) -> Any:
    """The element `offset` past `volume[i, j, k]`, for lanes of whole numbers."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = cgutils.unpack_tuple(builder, context.make_array(volume)(context, builder, values[0]).shape)
        places = [builder.fptosi(one, ir.VectorType(_INDEX, WIDTH)) for one in values[1:4]]
        flat = places[0]
        for length, place in zip(shape[1:], places[1:], strict=True):
            lengths = builder.insert_element(flat, builder.trunc(length, _INDEX), _INDEX(0))
            flat = builder.add(builder.mul(flat, _shuffle(builder, lengths, lengths, [0] * WIDTH)), place)
        first = _address(context, builder, volume, values[0], values[4], 1)
        first, found = builder.bitcast(first, _FLOAT.as_pointer()), ir.Constant(_VECTOR, None)
        for at in map(_INDEX, range(WIDTH)):
            element = builder.load(builder.gep(first, [builder.extract_element(flat, at)]))
            found = builder.insert_element(found, element, at)
        return found

    return _LANES(volume, _LANES, _LANES, _LANES, types.intp), build


@_intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for an element that is needed soon. An offset outside the array does no harm."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep, of_data = _INDEX(0), _INDEX(3), _INDEX(1)
        builder.call(function, [builder.bitcast(element, cgutils.voidptr_t), for_reading, keep, of_data])
        return context.get_dummy_value()

    return types.none(array, types.intp), build


@_intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, values[0], values[1], WIDTH), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES), build


def _spread(source_of: Callable[[int, int], int]) -> Any:
    @_intrinsic
    def spread(_: Any, numbers: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            picks = [source_of(lane, len(numbers)) for lane in range(WIDTH)]
            return _pack(context, builder, cgutils.unpack_tuple(builder, values[0]), numbers, picks)

        return _LANES(numbers), build

    return spread


tile = _spread(lambda lane, count: lane % count)  # (a, b) -> a b a b ...
repeat = _spread(lambda lane, count: lane * count // WIDTH)  # (a, b) -> a a ... b b


def _pairwise(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    @_intrinsic
    def pairwise(_: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return instruction(builder, *_vectors(context, builder, signature, values))

        return _LANES(a, b), build

    return pairwise


minimum = _pairwise(_lesser)
maximum = _pairwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _define_operator(symbol: Any, instruction: str) -> None:
    apply = _pairwise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    @overload(symbol, jit_options={"forceinline": True})
    def _(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (Numba compares the signatures)
        return (lambda a, b: apply(a, b)) if _LANES in (a, b) else None


for _symbol, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define_operator(_symbol, _instruction)


def _elementwise(name: str) -> Any:
    @_intrinsic
    def elementwise(_: Any, lanes: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind, symbol = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v16f32"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), values)

        return _LANES(_LANES), build

    return elementwise


sqrt, floor = _elementwise("sqrt"), _elementwise("floor")


@_intrinsic
def where_at_least(_: Any, lanes: Any, level: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` where `lanes >= level`, which NaN never is."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, yes, no = _vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">=", a, b), yes, no)

    return _LANES(lanes, level, chosen, otherwise), build


@_intrinsic
def any_below(_: Any, lanes: Any, limit: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        below = builder.fcmp_ordered("<", *_vectors(context, builder, signature, values))
        return builder.icmp_unsigned("!=", builder.bitcast(below, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))

    return types.boolean(lanes, limit), build


@_intrinsic
def smallest(_: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        least = _halve(builder, values[0], lambda a, b: _lesser(builder, a, b), 1)
        return builder.extract_element(least, _INDEX(0))

    return types.float32(_LANES), build


@_intrinsic
def column_sums(_: Any, lanes: Any) -> Any:
    """The four sums of lanes 0, 4, 8, 12; of 1, 5, 9, 13; and so on."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = _halve(builder, values[0], builder.fadd, 4)
        parts = [builder.extract_element(sums, _INDEX(place)) for place in range(4)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float32, 4)(_LANES), build


@_intrinsic
def lane(_: Any, lanes: Any, place: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float32(_LANES, types.intp), build


@_intrinsic
def total(_: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_halve(builder, values[0], builder.fadd, 1), _INDEX(0))

    return types.float32(_LANES), build
