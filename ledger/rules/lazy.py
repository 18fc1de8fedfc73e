"""An attribute that is computed when first read."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class lazy(Generic[T]):
    """`functools.cached_property` without its lock, for objects that one thread uses.

    Before Python 3.12 all instances share that lock, so threads that each settle a day would have
    to take turns.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> T:
        """Compute the value and store it on the instance, where later reads find it directly."""
        if instance is None:
            raise AttributeError(f"{self._compute.__name__} belongs to an instance")
        value = self._compute(instance)
        instance.__dict__[self._compute.__name__] = value
        return value
