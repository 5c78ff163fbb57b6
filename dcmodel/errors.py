"""The exceptions raised for bad input."""


class Error(Exception):
    """The base class of everything that dcmodel raises for bad input.

    Each is also a `ValueError` or a `TypeError`, as fits, or for a missing extra an `ImportError`.
    """


class InvalidValue(Error, ValueError):
    """An argument of the right kind whose value cannot be used."""


class InvalidType(Error, TypeError):
    """An argument or an operation of the wrong kind."""


class TooLarge(InvalidValue):
    """A model whose arrays or Jacobians do not fit in memory."""


class WorkerDied(Error, RuntimeError):
    """A process of a multistart that ended before any start had finished."""


class MissingExtra(Error, ImportError):
    """An optional package that is not installed."""
