"""An extension of mkdocstrings that shows a default such as `CONTROL_RATE` as its value."""

import sys

import griffe


class ConstantDefaults(griffe.Extension):
    """Look each constant up in the function's module. hooks.py has already imported the public modules."""

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            value = getattr(sys.modules.get(func.module.path), str(parameter.default), None)
            if isinstance(value, int | float | str | tuple):
                parameter.default = repr(value)
