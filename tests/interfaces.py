"""What a release offers. Run with its package on the path, this prints that for `tests/data`."""

import dataclasses
import inspect
import json

import atlas_jax as aj


def arguments(function):
    return [
        [name, a.kind.name, a.default is a.empty]
        for name, a in inspect.signature(function).parameters.items()
    ]


def interface():
    """By name: for a function its arguments, with their kinds and whether they are required."""
    offered = {}
    for module in (aj, aj.metrics, aj.plot, aj.systems):
        for name in module.__all__:
            thing = getattr(module, name)
            name = f"{module.__name__}.{name}"
            offered[name] = arguments(thing) if inspect.isfunction(thing) else []
            if not inspect.isclass(thing) or issubclass(thing, Exception):
                continue
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
            for member in {*dir(thing), *(field.name for field in fields)}:
                value = getattr(thing, member, None)
                is_written = inspect.isfunction(value) and "atlas_jax" in value.__code__.co_filename
                if not member.startswith("_"):
                    offered[f"{name}.{member}"] = arguments(value) if is_written else []
            constructor = inspect.unwrap(thing.__init__)
            if "atlas_jax" in getattr(getattr(constructor, "__code__", None), "co_filename", ""):
                offered[name] = arguments(constructor)
    return offered


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(a)}" for name, a in sorted(interface().items()))
    print("{\n" + ",\n".join(lines) + "\n}")
