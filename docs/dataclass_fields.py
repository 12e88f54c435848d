"""Tells the API reference that every subclass of `Node` is a dataclass, so that it shows their signatures."""

from typing import Any

import griffe


class NodesAreDataclasses(griffe.Extension):
    def on_class_instance(self, *, cls: griffe.Class, **kwargs: Any) -> None:
        if cls.bases and cls.path.startswith(("jaxprox.prox.", "jaxprox.data.")):
            name = griffe.ExprAttribute([griffe.ExprName("dataclasses"), griffe.ExprName("dataclass")])
            name.values[1].parent = name.values[0]
            cls.decorators.append(griffe.Decorator(name, lineno=None, endlineno=None))
