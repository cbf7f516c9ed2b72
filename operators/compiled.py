"""The compiled sparse products, or None where the package was installed without a compiler."""

from importlib import import_module
from types import ModuleType

kernels: ModuleType | None
try:
    kernels = import_module("._kernels", __package__)
except ImportError:
    kernels = None
