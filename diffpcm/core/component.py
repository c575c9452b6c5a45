"""A component is one part of a problem: an Equinox module that converts and checks its numbers."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from types import MethodType
from typing import TYPE_CHECKING, Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from diffpcm.core.arrays import float_array
from diffpcm.core.errors import InputError
from diffpcm.core.quantities import Quantity
from diffpcm.core.rules import Range, Rule, all_hold, join, raise_if_any
from diffpcm.core.tracing import Flag, Numeric, Vector, is_traced


class Remark:
    """This is a number that only warnings read.

    All are equal, so none parts two programs or two rows.
    """

    def __init__(self, value: float | None = None) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Remark)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "Remark()"


def remark() -> Any:
    return eqx.field(default=Remark(), static=True, kw_only=True, repr=False)


def as_number(value: Any) -> Any:
    """Copy numbers, lists and durations as floats, so that `jax.grad` accepts every leaf."""
    if value is None or isinstance(value, Component):
        return value
    if isinstance(value, jax.Array):
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    if type(value) is float:
        return value
    array = float_array(value)
    if array.dtype == np.float32:
        return array
    return float(array) if array.ndim == 0 else array


def as_vector(name: str, value: ArrayLike) -> Vector:
    """Turn one number or a flat list into an array with one axis."""
    vector = as_number([value] if isinstance(value, int | float) else value)
    if jnp.ndim(vector) > 1:
        raise InputError(f"{name} has shape {vector.shape}; give a flat list.")
    return vector if jnp.ndim(vector) else as_number([vector])


def number(quantity: Quantity, *, checked: bool = True, **options: Any) -> Any:
    """Declare a field that holds a number, an array, or a component that stands for one.

    Its range becomes a rule, unless it is not `checked` because the class has a better rule.
    """
    metadata = {"quantity": quantity, "checked": checked}
    options.setdefault("converter", as_number)
    return eqx.field(metadata=metadata, **options)


def converted(converter: Callable[..., object]) -> Any:
    """Declare a field with no default, whose value passes through `converter`."""
    return eqx.field(converter=converter)


def required() -> Any:
    """Declare a plain field with no default. After the two above, a type checker needs this."""
    return eqx.field()


class Component(eqx.Module):
    """This is a part of a problem, checked as soon as it is built from concrete numbers."""

    usual_path: ClassVar[str] = ""
    rank: ClassVar[int] = 0

    def rules(self) -> Iterator[Rule]:
        """List what must hold beyond the declared range of each field."""
        yield from ()

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # Equinox turns methods into pytrees, at a cost to every other attribute too.
            found = object.__getattribute__(self, name)
            return super().__getattribute__(name) if type(found) is MethodType else found

    def __check_init__(self) -> None:
        # A stack of problems may hold bad rows: they get a status when it is mapped over.
        if not is_stacked(self):
            raise_if_any(rules_of(self), self.usual_path or type(self).__name__)


@functools.cache
def quantities_of(kind: type[Component]) -> dict[str, Quantity]:
    """Give the quantity that each field of a class declares, by the field's name."""
    fields = dataclasses.fields(kind)
    return {
        field.name: field.metadata["quantity"] for field in fields if "quantity" in field.metadata
    }


@functools.cache
def _ranges_of(kind: type[Component]) -> dict[str, Range]:
    checked = (field for field in dataclasses.fields(kind) if field.metadata.get("checked"))
    return {field.name: field.metadata["quantity"].range for field in checked}


def rules_of(part: Component) -> Iterator[Rule]:
    """List every rule of one component: first the range of each field, and then its own."""
    held = vars(part)
    for name, allowed in _ranges_of(type(part)).items():
        if isinstance(value := held[name], tuple):
            yield from (allowed.rule(*entry) for entry in leaves_of(value, name))
        elif (numbers := numbers_of(value)) is not None:
            yield allowed.rule(name, numbers)
    # Through the class, which spares Equinox making a pytree of the method.
    yield from type(part).rules(part)


def components(root: object, path: str = "") -> Iterator[tuple[str, Component]]:
    """List every component under `root` with its dotted path, innermost first."""
    for name, child in children(root):
        if not _is_leaf(child):
            yield from components(child, join(path, name))
    if Component in type(root).__mro__:
        yield path, cast(Component, root)


def _is_leaf(node: object) -> bool:
    """Tell the commonest leaves by their types, which is far quicker than `isinstance`."""
    return node is None or type(node) is float


def children(node: object) -> Iterable[tuple[str, Any]]:
    """List what a module or a container holds, under the names that paths give its entries."""
    if eqx.Module in type(node).__mro__:
        held = vars(node)
        return [(name, held[name]) for name in _field_names(cast(type, type(node)))]
    if isinstance(node, tuple | list):
        return [(str(index), item) for index, item in enumerate(node)]
    if isinstance(node, dict):
        return [(str(key), item) for key, item in node.items()]
    return ()


def is_number(value: object) -> bool:
    """Tell whether a leaf is a number or an array, and not a function or a setting."""
    return type(value) in (float, int, bool) or hasattr(value, "dtype")


def is_ours(definition: object) -> bool:
    """Tell whether a class or a function belongs to this package, and not to its user."""
    return definition.__module__.partition(".")[0] == "diffpcm"


@functools.cache
def _field_names(kind: type[eqx.Module]) -> list[str]:
    """List the names of the fields that hold numbers or other parts."""
    return [field.name for field in dataclasses.fields(kind) if not field.metadata.get("static")]


def leaves_of(part: object, path: str = "") -> Iterator[tuple[str, Numeric]]:
    """List the numbers and arrays that `part` holds outside any further component, with their
    paths.
    """
    for name, child in children(part):
        if is_number(child):
            yield join(path, name), child
        elif not isinstance(child, Component | None):
            yield from leaves_of(child, join(path, name))


def is_stacked(root: object) -> bool:
    """Tell whether some number has an extra axis, as in a batch that is yet to be mapped over."""
    return any(_has_extra_axis(part) for _, part in components(root))


def _has_extra_axis(part: Component) -> bool:
    """Tell whether a part holds a batch. A field that a user has declared may have any shape."""
    known, held = _field_names(_our_base(type(part))), vars(part)
    if all(_is_leaf(held[name]) or Component in type(held[name]).__mro__ for name in known):
        return False
    return any(
        getattr(value, "ndim", 0) > part.rank and path.partition(".")[0] in known
        for path, value in leaves_of(part)
    )


@functools.cache
def _our_base(kind: type[Component]) -> type[Component]:
    return next(base for base in kind.__mro__ if is_ours(base))


def check(root: object) -> None:
    """Raise for the first rule that concrete numbers break."""
    parts = list(components(root))
    if any(_has_extra_axis(part) for _, part in parts):
        raise InputError(
            "A problem holds an array where one number belongs. Functions take one problem: "
            "use jax.vmap or diffpcm.sweep for many."
        )
    for path, part in parts:
        raise_if_any(rules_of(part), path)


def is_valid(root: object) -> Flag:
    return all_hold(rule for _, part in components(root) for rule in rules_of(part))


def holds(root: object, *kinds: type) -> bool:
    """Tell whether some part of `root` is of one of these kinds."""
    return any(issubclass(kind, kinds) for kind in {type(part) for _, part in components(root)})


def numbers_of(value: object) -> Any:
    """Give the numbers that a rule applies to: a table's values, or a power law's coefficient."""
    if not isinstance(value, Component):
        return value
    return getattr(value, "values", getattr(value, "coefficient", None))


def expect(field: str, value: object, *kinds: type, number_allowed: bool = True) -> None:
    """Refuse a component of the wrong kind, such as a time series for a conductivity."""
    if isinstance(value, kinds):
        return
    if number_allowed and value is not None and not isinstance(value, Component):
        return
    names = ["a number"] * number_allowed + [k.__name__ for k in kinds if k is not type(None)]
    raise InputError(f"{field} is a {type(value).__name__}; give {' or '.join(names)}.")
