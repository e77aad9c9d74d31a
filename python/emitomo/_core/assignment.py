"""What assigning to an attribute does: it acts as the constructor would, or it is refused.

An `Assignable` is built anew from its attributes when it is next read, so several assignments
need only agree at the end. An `immutable` class refuses.
"""

import dataclasses
import inspect
from collections.abc import Callable, Collection
from difflib import get_close_matches
from functools import cached_property, wraps
from types import FrameType
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from .arrays import as_floats
from .errors import InputError, warn

_Class = TypeVar("_Class", bound=type)

_MISSPELT_LIKENESS = 0.8
# These do no harm with attributes that do not yet agree.
_TOLERANT = ("__repr__", "__len__", "replace", "_arguments")

_holders: "WeakValueDictionary[int, Assignable]" = WeakValueDictionary()


class AssignmentError(InputError, dataclasses.FrozenInstanceError):
    """An attribute that cannot be assigned. It is an AttributeError too."""


class Assignable:
    """Each argument of the constructor can be assigned, with the same checks and conversions."""

    _ARGUMENTS: ClassVar[tuple[str, ...]]  # by default, those in the constructor's signature
    _DERIVED: ClassVar[tuple[str, ...]] = ()  # public attributes that follow from them
    _MISTAKEN: ClassVar[tuple[str, ...]] = ()  # names that one might expect to have an effect
    _HOLDS_PARTS: ClassVar[bool] = False  # its caches depend on Assignables among its attributes

    def __init_subclass__(cls) -> None:
        if _is_ours(cls) and "__init__" in vars(cls):
            if "_ARGUMENTS" not in vars(cls):
                cls._ARGUMENTS = _parameters(cls)
            cls.__init__ = _unchecked(cls.__init__)  # type: ignore[method-assign]

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._ARGUMENTS}

    def _rebuilt(self, changes: dict[str, Any]) -> Self:
        """A new one, with what was assigned."""
        return type(self)(**self._arguments() | changes)

    def _constructed(self, arguments: dict[str, Any]) -> None:
        """For a class that must keep the constructor's arguments."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        _state(self).update(state)
        _watch_parts(self)

    if not TYPE_CHECKING:  # or mypy would take any name for an attribute

        def __setattr__(self, name, value):
            if "_constructing" in _state(self):
                object.__setattr__(self, name, value)
            else:
                _assign(self, name, value)

        def __getattribute__(self, name):
            if "_assigned" in _state(self) and name != "__class__":
                _settle(self, _reader())
            return object.__getattribute__(self, name)


def immutable(cls: _Class) -> _Class:
    """Refuse assignment, and say what to do instead. This goes above any `@dataclass`."""
    frozen = dataclasses.is_dataclass(cls)
    own = {*_fields(cls), *_parameters(cls), *_data_members(cls), *getattr(cls, "_DERIVED", ())}
    plain = cls.__setattr__

    def refuse(self: Any, name: str, value: Any) -> None:
        if name in own or (frozen and type(self) is cls):
            raise AssignmentError(f"{cls.__name__}.{name} cannot be assigned; {_advice(cls)}")
        _warn_if_misspelt(cls, name, own, ())
        plain(self, name, value)  # type: ignore[call-arg]

    cls.__setattr__ = refuse  # type: ignore[method-assign, assignment]
    return cls


def _assign(owner: Assignable, name: str, value: Any) -> None:
    cls, state = _our_class(owner), _state(owner)
    if name in cls._ARGUMENTS:
        state[name] = value
        _unsettle(owner, name)
        return
    if name.startswith("_") or (hasattr(type(owner), name) and name not in _data_members(cls)):
        _settle(owner, None)  # or that would later undo this
    elif isinstance(getattr(cls, name, None), cached_property) and name not in cls._DERIVED:
        value = _like(getattr(owner, name), value, cls, name)
        state["_edited"] = {*state.get("_edited", ()), name}
    elif name in (derived := {*_data_members(cls), *cls._DERIVED}):
        if not _same(getattr(owner, name, None), value):
            raise AssignmentError(
                f"{cls.__name__}.{name} is not one of its arguments, and cannot be assigned; "
                + _advice(cls)
            )
        return
    elif name not in state:
        _warn_if_misspelt(cls, name, {*cls._ARGUMENTS, *derived}, cls._MISTAKEN)
    object.__setattr__(owner, name, value)


def _unsettle(owner: Assignable, name: str) -> None:
    state = _state(owner)
    state["_assigned"] = tuple(dict.fromkeys((*state.get("_assigned", ()), name)))
    for holder in list(_holders.values()):
        for key, part in list(_state(holder).items()):
            settled = key not in _state(holder).get("_assigned", ())
            if part is owner and settled and key in _arguments_of(type(holder)):
                _unsettle(holder, key)


def _settle(owner: Assignable, reader: FrameType | None) -> None:
    """If the constructor refuses, only our own code is stopped: the user may be half way."""
    cls, state = _our_class(owner), _state(owner)
    if not (names := state.get("_assigned")):
        return
    plain = object.__new__(cls)  # a user's subclass may have another constructor
    _state(plain).update({key: value for key, value in state.items() if key != "_assigned"})
    try:
        new = plain._rebuilt({name: state[name] for name in names})
        for name in state.get("_edited", ()):
            _state(new)[name] = _like(getattr(new, name), state[name], cls, name)
    except (ValueError, TypeError, AttributeError) as error:
        if reader is None or not _is_strict(reader):
            return
        kind = type(error) if type(error).__module__ == InputError.__module__ else InputError
        raise kind(
            f"the {cls.__name__} cannot be used with the {' and '.join(names)} assigned to it: "
            f"{error}. Assign what goes with that too, or {_advice(cls)}"
        ) from error
    fresh = dict(_state(new))
    for name, value in list(state.items()):
        if isinstance(getattr(cls, name, None), cached_property):
            state.pop(name, None)
        elif type(value) is type(fresh.get(name)) in (dict, list) and _same(fresh[name], value):
            fresh[name] = value  # which the caller may still hold, and add to
        elif name in names and name not in fresh and hasattr(cls, name):
            state.pop(name, None)  # the class has its default
    state.update(fresh)
    state.pop("_assigned", None)


def _reader() -> FrameType | None:
    """The frame that reads an attribute, for `__getattribute__`."""
    frame = inspect.currentframe()
    return frame.f_back.f_back if frame and frame.f_back else None


def _is_strict(reader: FrameType) -> bool:
    while reader.f_code.co_name in ("<dictcomp>", "<genexpr>") and reader.f_back:
        reader = reader.f_back
    ours = reader.f_globals.get("__name__", "").startswith("emitomo.")
    return ours and reader.f_code.co_name not in _TOLERANT


def _unchecked(constructor: Callable[..., None]) -> Callable[..., None]:
    names = list(inspect.signature(constructor).parameters)[1:]

    @wraps(constructor)
    def construct(self: Assignable, *values: Any, **named: Any) -> None:
        state = _state(self)
        if "_constructing" in state:  # of a base class
            constructor(self, *values, **named)
            return
        state["_constructing"] = True
        try:
            constructor(self, *values, **named)
            self._constructed(dict(zip(names, values, strict=False)) | named)
        finally:
            del state["_constructing"]
        _watch_parts(self)

    return construct


def _watch_parts(owner: Assignable) -> None:
    cls = _our_class(owner)
    if cls._HOLDS_PARTS:
        _holders[id(owner)] = owner


def _warn_if_misspelt(
    cls: type, name: str, own: Collection[str], mistaken: Collection[str]
) -> None:
    if name.startswith("_") or hasattr(cls, name):
        return
    close = get_close_matches(name.lower(), own, 1, _MISSPELT_LIKENESS)
    close += [each for each in own if sorted(each) == sorted(name)]
    if close or name in mistaken:
        hint = f"is it '{close[0]}'?" if close else f"it takes {', '.join(_arguments_of(cls))}"
        warn(f"{cls.__name__} has no attribute '{name}', so assigning it has no effect; {hint}")


def _advice(cls: type) -> str:
    if hasattr(cls, "replace"):
        return "use its replace(), which gives a changed copy"
    if _fields(cls) and _fields(cls) <= set(_parameters(cls)):
        return "use dataclasses.replace(), which gives a changed copy"
    return f"replace it with a new {cls.__name__}"


def _like(array: Any, value: Any, cls: type, name: str) -> Any:
    try:
        return as_floats(value, f"{cls.__name__}.{name}", array.shape)
    except InputError as error:
        raise InputError(f"{error}; {_advice(cls)}") from None


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return a is b or np.array_equal(a, b)
    try:
        return a is b or bool(a == b)
    except ValueError:  # they hold arrays
        return False


def _state(owner: object) -> dict[str, Any]:
    state: dict[str, Any] = object.__getattribute__(owner, "__dict__")
    return state


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("emitomo.")


def _our_class(owner: Assignable) -> type[Assignable]:
    return next(cls for cls in type(owner).__mro__ if _is_ours(cls))


def _arguments_of(cls: type) -> tuple[str, ...]:
    return getattr(cls, "_ARGUMENTS", None) or _parameters(cls)


def _fields(cls: type) -> set[str]:
    return set(getattr(cls, "__dataclass_fields__", ()))


def _parameters(cls: Any) -> tuple[str, ...]:
    return tuple(name for name in inspect.signature(cls.__init__).parameters if name[0] != "_")[1:]


def _data_members(cls: type) -> frozenset[str]:
    """The class's public properties and constants."""
    members = ((name, getattr(cls, name)) for name in dir(cls) if not name.startswith("_"))
    return frozenset(name for name, member in members if not callable(member))
