"""Run a script, and note which entries of a release's `surface.json` it uses.

Only the script is instrumented, so calls that the package makes internally never count.
"""

import ast
import shlex
import types

import gymnasium

import ffmpcc_agents
import ffmpcc_env

# Objects whose class has no public name are recognised by a member: the member, and the name in `surface.json`.
RECOGNISED_BY = {"add_cost": "problem", "solved": "Solution", "replay": "layer", "act": "Policy"}


def entries(surface):
    """Return a set with one string for each thing that a program could use, such as `fly(seed)` or `key sfte`."""
    found = {name for names in surface["names"].values() for name in names}
    for name, call in surface["calls"].items():
        found |= {f"{name}()", *(f"{name}({argument})" for argument in call["positional"] + call["keywords"])}
    found |= {f"{owner}.{name}" for owner, names in surface["attributes"].items() for name in names}
    found |= {f"setting {key}" for key in surface["settings"]}
    for policy, options in surface["options"].items():
        found |= {f"policy {policy}", *(f"policy {policy} {option}" for option in options)}
    for name, command in surface["commands"].items():
        found |= {f"ffmpcc {name}", *(f"ffmpcc {name} {word}" for word in (*command["arguments"], *command["flags"]))}
    found |= {f"key {key}" for key in surface["keys"]}
    return found | {f"{name}={value}" for name, values in surface["choices"].items() for value in values}


class _Watched(ast.NodeTransformer):
    """Rewrites a script so that its calls, attribute reads and dictionary keys go through the hooks of `Usage`.

    `f(x)` becomes `_call(f)(x)`, `a.b` becomes `getattr(a, "b")`, and `a["b"]` becomes `a[_key("b")]`.
    """

    def visit_Call(self, node):
        self.generic_visit(node)
        node.func = ast.Call(ast.Name("_call", ast.Load()), [node.func], [])
        return node

    def visit_Attribute(self, node):
        self.generic_visit(node)
        read = ast.Call(ast.Name("getattr", ast.Load()), [node.value, ast.Constant(node.attr)], [])
        return read if isinstance(node.ctx, ast.Load) else node

    def visit_Subscript(self, node):
        self.generic_visit(node)
        if isinstance(node.slice, ast.Constant):
            node.slice = ast.Call(ast.Name("_key", ast.Load()), [node.slice], [])
        return node


class Usage:
    """Runs a script, and collects what it uses as strings of the form that `entries` returns."""

    def __init__(self, surface):
        self.surface, self.used = surface, set()
        packages = {package.__name__: package for package in (ffmpcc_env, ffmpcc_agents)}
        self.public = {name: getattr(packages[key], name) for key, names in surface["names"].items() for name in names}

    def run(self, script):
        tree = ast.fix_missing_locations(_Watched().visit(ast.parse(script.read_text("utf-8"))))
        hooks = {"_call": self._call, "getattr": self._attribute, "_key": self._key}
        exec(compile(tree, script, "exec"), {"__name__": "__main__", **hooks})
        return self.used

    def _owner(self, thing):
        """Return the name under which `surface.json` lists the members of an object or a class, or None."""
        bases = (thing if isinstance(thing, type) else type(thing)).__mro__
        names = [name for name, cls in self.public.items() if cls in bases]
        members = dir(thing)
        names += [name for member, name in RECOGNISED_BY.items() if member in members]
        return names[0] if names else None

    def _attribute(self, thing, name):
        package = thing is ffmpcc_env or thing is ffmpcc_agents
        self.used.add(name if package else f"{self._owner(thing)}.{name}")
        return getattr(thing, name)

    def _key(self, key):
        self.used.add(f"key {key}")
        return key

    def _call(self, function):
        def watched(*values, **keywords):
            if function is gymnasium.make:
                self._arguments(values[0], (), keywords)
            elif isinstance(function, types.MethodType):
                self._arguments(f"{self._owner(function.__self__)}.{function.__name__}", values, keywords)
            elif isinstance(function, types.FunctionType) and function.__name__ == "ffmpcc":
                self._command(shlex.split(values[0]))
            elif self._owner(function) == "layer":
                self.used.add("layer.forward")
                self._arguments("layer.forward", values, keywords)
            for name in (name for name, thing in self.public.items() if thing is function):
                self._arguments(name, values, keywords)
            return function(*values, **keywords)

        return watched

    def _arguments(self, name, values, keywords):
        if not (call := self.surface["calls"].get(name)):
            return
        given = dict(zip(call["positional"], values, strict=False)) | keywords
        named = call["positional"] + call["keywords"]
        self.used |= {f"{name}()", *(f"{name}({key if key in named else '**'})" for key in given)}
        for key, value in _values(given):
            if isinstance(value, str):
                self.used.add(f"{key.rpartition('.')[2]}={value}")
            if name == "Scenario":
                self.used.add(f"setting {key}")
            if name == "make":
                self.used |= {f"policy {given['name']}", f"policy {given['name']} {key}"}

    def _command(self, words):
        name = "" if words[0].startswith("-") else words.pop(0)
        command, words = self.surface["commands"][name], iter(words)
        arguments = iter(command["arguments"])
        self.used.add(f"ffmpcc {name}")
        for word in words:
            self.used.add(f"ffmpcc {name} {word if word.startswith('--') else next(arguments, '')}")
            if command["flags"].get(word):
                next(words)


def _values(table, prefix=""):
    """Yield each value of a nested table with its dotted key, in the form that `surface.py` writes."""
    prefix += f"{table['type']}." if "type" in table else ""
    for key, value in table.items():
        yield f"{prefix}{key}", value
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict):
                yield from _values(inner, f"{prefix}{key}.")
