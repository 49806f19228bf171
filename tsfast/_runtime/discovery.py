"""Lets a package export its modules' names without listing them."""

import importlib
import pkgutil
import sys


def export_modules(name: str) -> list[str]:
    """Import every module of a package, give it the names in their `__all__`, and return those."""
    package = sys.modules[name]
    found = pkgutil.iter_modules(package.__path__)
    modules = [importlib.import_module(f"{name}.{module.name}") for module in found]
    exports = {key: getattr(m, key) for m in modules for key in getattr(m, "__all__", ())}
    vars(package).update(exports)  # A function takes the place of a module of the same name.
    return sorted(exports)
