"""This module implements JAX's primitives in NumPy, as https://openxla.org/stablehlo/spec defines
them.

Each entry takes a primitive's parameters, as plain data, and returns a function of its operands.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

Operation = Callable[..., np.ndarray | list[np.ndarray]]
Axes = Sequence[int]


def _special(name: str) -> Operation:
    from scipy import special

    return getattr(special, name)


def _divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    if top.dtype.kind == "f":
        return top / bottom
    return np.where(bottom == 0, ~top.dtype.type(0), (top - np.fmod(top, bottom)) // bottom)


def _remainder(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    left = np.fmod(top, bottom)
    return left if top.dtype.kind == "f" else np.where(bottom == 0, top, left)


def _sign(values: np.ndarray) -> np.ndarray:
    """Take the sign as XLA does, which keeps that of a zero."""
    return np.where(values == 0, values, np.sign(values))


def _convert(new_dtype: str) -> Operation:
    def to_integer(values: np.ndarray) -> np.ndarray:
        """Convert to integers as XLA does.

        XLA saturates and takes NaN for 0, where NumPy leaves both undefined.
        """
        if values.dtype.kind != "f":
            return values.astype(new_dtype)
        limits = np.iinfo(new_dtype)
        whole = np.where(values > limits.min, values, np.where(values < 0, limits.min, 0))
        return np.where(values >= float(limits.max + 1), limits.max, whole.astype(new_dtype))

    return to_integer if np.dtype(new_dtype).kind in "iu" else lambda x: x.astype(new_dtype)


def _widened(dtype: np.dtype) -> np.dtype:
    """Choose the type in which to add many numbers.

    NumPy adds them in turn, so float32 would drift.
    """
    return np.dtype(float) if dtype.kind == "f" else dtype


def _total_order(values: np.ndarray) -> np.ndarray:
    """Make integers that sort as IEEE 754's total order does, in which −0 and NaN have their
    places.
    """
    if values.dtype.kind != "f":
        return values
    bits = values.view(f"i{values.dtype.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    if which.dtype.kind == "b":
        return np.where(which, cases[1], cases[0]) if which.ndim else cases[bool(which)]
    return np.choose(which, cases, mode="clip")


def _broadcast(shape: Axes, broadcast_dimensions: Axes) -> Operation:
    index = tuple(
        slice(None) if axis in broadcast_dimensions else None for axis in range(len(shape))
    )
    sizes = tuple(shape)

    def broadcast(values: np.ndarray) -> np.ndarray:
        spread = np.empty(sizes, values.dtype)
        spread[...] = values[index] if broadcast_dimensions else values
        return spread

    return broadcast


def _reshape(new_sizes: Axes, dimensions: Axes | None) -> Operation:
    if dimensions is None:
        return lambda values: values.reshape(new_sizes)
    return lambda values: values.transpose(dimensions).reshape(new_sizes)


def _slice(start_indices: Axes, limit_indices: Axes, strides: Axes | None) -> Operation:
    steps = strides or [1] * len(start_indices)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


def _squeeze(dimensions: Axes) -> Operation:
    """Index the axes away. That makes a scalar of one number, whose arithmetic is far quicker."""
    axes = range(max(dimensions, default=-1) + 1)
    return operator.itemgetter(tuple(0 if axis in dimensions else slice(None) for axis in axes))


def _window(shape: Axes, starts: Sequence[np.ndarray], sizes: Axes) -> tuple[slice, ...]:
    """Index a window, which is moved inwards where it would overhang."""
    rooms = map(operator.sub, shape, sizes)
    firsts = [min(max(int(start), 0), room) for start, room in zip(starts, rooms, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _update_slice(values: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    values = np.array(values)
    values[_window(values.shape, starts, update.shape)] = update
    return values


def _pad(padding_config: Sequence[Axes]) -> Operation:
    @functools.cache
    def windows(sizes: tuple[int, ...]) -> tuple[list[int], tuple[slice, ...], tuple[slice, ...]]:
        shape, places, kept = [], [], []
        for size, (low, high, inner) in zip(sizes, padding_config, strict=True):
            before, length = max(low, 0), size + max(size - 1, 0) * inner
            shape.append(before + length + max(high, 0))
            places.append(slice(before, before + length, inner + 1))
            kept.append(slice(before - low, before + length + high))
        return shape, tuple(places), tuple(kept)

    def pad(values: np.ndarray, fill: np.ndarray) -> np.ndarray:
        shape, places, kept = windows(values.shape)
        padded = np.empty(shape, values.dtype)
        padded[...] = fill
        padded[places] = values
        return padded[kept]

    return pad


def _round(rounding_method: str) -> Operation:
    if rounding_method == "TO_NEAREST_EVEN":
        return np.rint

    def away_from_zero(values: np.ndarray) -> np.ndarray:
        whole = np.trunc(values)
        return np.where(np.abs(values - whole) >= 0.5, whole + np.sign(values), whole)

    return away_from_zero


def _iota(dtype: str, shape: Axes, dimension: int) -> Operation:
    return lambda: _broadcast(shape, [dimension])(np.arange(shape[dimension], dtype=dtype))


def _reduction(combine: np.ufunc) -> Callable[[Axes], Operation]:
    def reduction(axes: Axes) -> Operation:
        along = tuple(axes)

        def reduce(values: np.ndarray) -> np.ndarray:
            if values.size and values.dtype.char in "d?":
                return combine.reduce(values, along)
            if values.size or combine.identity is not None:
                return combine.reduce(values, along, _widened(values.dtype)).astype(values.dtype)
            return combine.reduce(values, along, initial=_identity(combine, values.dtype))

        return reduce

    return reduction


def _identity(extreme: np.ufunc, dtype: np.dtype) -> float:
    """Give the greatest or the least of nothing, as XLA has it."""
    low, high = (
        (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    return low if extreme is np.maximum else high


def _extreme_index(find: Callable[..., np.ndarray]) -> Callable[[Axes, str], Operation]:
    return lambda axes, index_dtype: lambda values: find(values, axes[0]).astype(index_dtype)


def _running(combine: np.ufunc) -> Callable[[int, bool], Operation]:
    def running(axis: int, reverse: bool) -> Operation:
        if reverse:
            return lambda values: np.flip(running(axis, False)(np.flip(values, axis)), axis)
        return lambda values: combine.accumulate(values, axis, _widened(values.dtype)).astype(
            values.dtype
        )

    return running


def _dot(dimension_numbers: Sequence[Sequence[Axes]]) -> Operation:
    summed, paired = dimension_numbers

    def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        lefts, rights = list(range(left.ndim)), list(range(left.ndim, left.ndim + right.ndim))
        for a, b in zip([*summed[0], *paired[0]], [*summed[1], *paired[1]], strict=True):
            rights[b] = a
        free = [axis for axis in lefts + rights if (axis in lefts) != (axis in rights)]
        wide = _widened(left.dtype)
        found = np.einsum(left, lefts, right, rights, [*paired[0], *free], dtype=wide)
        return found.astype(left.dtype)

    return dot


def _windows(
    shape: Axes, indices: np.ndarray, sizes: Axes, dimension_numbers: Sequence[Axes]
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Find an index into each axis of the operand for every entry of a gather's result, and whether
    its window lies inside.

    A scatter's dimension numbers mean the same.
    """
    window_axes, dropped, indexed, paired, paired_indices = dimension_numbers
    rank = indices.ndim - 1 + len(window_axes)
    batch_axes = [axis for axis in range(rank) if axis not in window_axes]
    windowed = [axis for axis in range(len(shape)) if axis not in (*dropped, *paired)]

    def counting(size: int, axis: int) -> np.ndarray:
        return np.arange(size).reshape(
            [size if dimension == axis else 1 for dimension in range(rank)]
        )

    places, inside = [], np.ones([1] * rank, bool)
    for axis, size in enumerate(sizes):
        place = np.zeros([1] * rank, int)
        if axis in indexed:
            start = np.expand_dims(indices[..., indexed.index(axis)], tuple(window_axes))
            place = np.minimum(np.maximum(start, 0), shape[axis] - size)
            inside = inside & (place == start)
        if axis in paired:
            place = counting(shape[axis], batch_axes[paired_indices[paired.index(axis)]])
        if axis in windowed:
            place = place + counting(size, window_axes[windowed.index(axis)])
        places.append(place)
    return tuple(places), inside


def _gather(
    dimension_numbers: Sequence[Axes], slice_sizes: Axes, mode: str, fill_value: float | None
) -> Operation:
    reads_entries = [list(axes) for axes in dimension_numbers] == [[], [0], [0], [], []]

    def gather(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
        if reads_entries and values.ndim == 1 and mode != "FILL_OR_DROP":
            return values.take(indices[..., 0], mode="clip")
        places, inside = _windows(values.shape, indices, slice_sizes, dimension_numbers)
        found = values[places]
        if mode != "FILL_OR_DROP" or inside.all():
            return found
        fill = math.nan if fill_value is None else fill_value
        return np.where(inside, found, np.array(fill).astype(values.dtype))

    return gather


def _scatter_add(dimension_numbers: Sequence[Axes], mode: str) -> Operation:
    window_axes, dropped, _, paired, _ = dimension_numbers

    def scatter_add(values: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        windows = (updates.shape[axis] for axis in window_axes)
        sizes = [1 if axis in (*dropped, *paired) else next(windows) for axis in range(values.ndim)]
        places, inside = _windows(values.shape, indices, sizes, dimension_numbers)
        sums = np.array(values, _widened(values.dtype))
        if mode != "CLIP":
            updates = np.where(inside, updates, updates.dtype.type(0))
        np.add.at(sums, places, updates.astype(sums.dtype))
        return sums.astype(values.dtype)

    return scatter_add


_WITHOUT_PARAMETERS: dict[str, Operation] = {
    "abs": operator.abs,
    "acos": np.arccos,
    "add": operator.add,
    "add_any": operator.add,
    "and": operator.and_,
    "asin": np.arcsin,
    "atan": np.arctan,
    "cbrt": np.cbrt,
    "ceil": np.ceil,
    "clamp": lambda low, values, high: np.minimum(np.maximum(values, low), high),
    "cos": np.cos,
    "div": _divide,
    "dynamic_update_slice": _update_slice,
    "eq": operator.eq,
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": operator.ge,
    "greatest": np.maximum.reduce,
    "gt": operator.gt,
    "is_finite": np.isfinite,
    "le": operator.le,
    "le_to": lambda a, b: _total_order(a) <= _total_order(b),
    "log": np.log,
    "log1p": np.log1p,
    "lt": operator.lt,
    "lt_to": lambda a, b: _total_order(a) < _total_order(b),
    "max": np.maximum,
    "min": np.minimum,
    "mul": operator.mul,
    "ne": operator.ne,
    "neg": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "pow": lambda base, power: np.power(base, power.astype(base.dtype)),
    "rem": _remainder,
    "rsqrt": lambda values: 1 / np.sqrt(values),
    "select_n": _select,
    "sign": _sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": operator.sub,
    "tanh": np.tanh,
    "total": _reduction(np.add)([0]),
}

OPERATIONS: dict[str, Callable[..., Operation]] = {
    **{
        name: (lambda *, function=function: function)
        for name, function in _WITHOUT_PARAMETERS.items()
    },
    "argmax": _extreme_index(np.argmax),
    "argmin": _extreme_index(np.argmin),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda dimension: lambda *parts: np.concatenate(parts, dimension),
    "convert_element_type": _convert,
    "cummax": _running(np.maximum),
    "cumsum": _running(np.add),
    "dot_general": _dot,
    "dynamic_slice": lambda slice_sizes: lambda x, *at: x[_window(x.shape, at, slice_sizes)],
    "erf": lambda: _special("erf"),
    "erfc": lambda: _special("erfc"),
    "gather": _gather,
    "integer_pow": lambda y: lambda values: values**y,
    "iota": _iota,
    "lgamma": lambda: _special("gammaln"),
    "pad": _pad,
    "reduce_and": _reduction(np.logical_and),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_or": _reduction(np.logical_or),
    "reduce_prod": _reduction(np.multiply),
    "reduce_sum": _reduction(np.add),
    "reshape": _reshape,
    "rev": lambda dimensions: lambda values: np.flip(values, tuple(dimensions)),
    "round": _round,
    "scatter-add": _scatter_add,
    "searchsorted": lambda side: lambda grid, x: grid.searchsorted(x, side).astype(np.int32),
    "slice": _slice,
    "split": lambda sizes, axis: lambda values: np.split(values, np.cumsum(sizes[:-1]), axis),
    "squeeze": _squeeze,
    "stack": lambda axis: lambda *parts: np.stack(parts, axis) if axis else np.array(parts),
    "tile": lambda reps: lambda values: np.tile(values, reps),
    "transpose": lambda permutation: lambda values: values.transpose(permutation),
    "unstack": lambda axis: lambda values: list(np.moveaxis(values, axis, 0) if axis else values),
}
