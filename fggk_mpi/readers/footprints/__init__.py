"""Gridded footprints. A format is a module with `receptors` and `footprints`, as in `name`.

`receptors` says cheaply which air a file describes, so that only the footprints with an
observation are read.
"""

from types import ModuleType

from . import flexpart, name, stilt

READERS: dict[str, ModuleType] = {
    "name": name,
    "paris": name,
    "stilt": stilt,
    "ct-lagrange": stilt,
    "flexpart": flexpart,
}
