"""Builds the import and inheritance graph of the standard library, and asks it three questions.

    python examples/stdlib_graph.py [--save stdlib.tsv] [MODULE ...]

The sources are parsed, never imported, so classes written in C appear only as base classes.

    module  imports         module      when the module itself is imported
    module  imports_later   module      inside a function, or when run as a script
    module  defines         class
    class   extends         class       its first base
    class   mixes_in        class       each further base
"""

import argparse
import ast
import asyncio
import builtins
import sysconfig
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from crpq_store import GraphStore, plan

Edge = tuple[str, str, str]

NOT_THE_LIBRARY = {"site-packages", "dist-packages", "test", "tests", "idlelib", "lib2to3"}

QUESTIONS = {
    "Which modules can a change to `re` break as soon as they are imported?": """
        Dependents(Module) :- imports+(Module, "re").
    """,
    "Which errors does `except ValueError` catch besides ValueError itself?": """
        Caught(Error) :- (extends | mixes_in)+(Error, "builtins.ValueError").
    """,
    # Error joins three free variables, so it cannot be contracted away: the width is 1.
    "Which modules have errors of two kinds at once, and which built-in error is the second?": """
        Both(Module, Base, AlsoCaughtBy) :-
            defines(Module, Error),
            extends(Error, Base),
            mixes_in(Error, AlsoCaughtBy),
            defines("builtins", AlsoCaughtBy),
            extends*(AlsoCaughtBy, "builtins.Exception").
    """,
}


@dataclass
class Module:
    """What one source file says, with names not yet followed into other files."""

    name: str
    package: str
    imports: list[tuple[str, str]] = field(default_factory=list)  # label, dotted name
    bases: dict[str, list[str]] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    starred: list[str] = field(default_factory=list)

    def read(self, parent: ast.AST, label: str = "imports") -> None:
        for node in ast.iter_child_nodes(parent):
            if isinstance(node, ast.Import | ast.ImportFrom):
                self.read_import(node, label)
            elif isinstance(node, ast.ClassDef):
                if label == "imports":
                    self.bases[node.name] = [name for b in node.bases if (name := dotted(b))]
                self.read(node, "imports_later")
            elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) or is_main_guard(node):
                self.read(node, "imports_later")
            elif not isinstance(node, ast.expr):
                self.read(node, label)

    def read_import(self, node: ast.Import | ast.ImportFrom, label: str) -> None:
        origin = []
        if isinstance(node, ast.ImportFrom):
            parents = self.package.split(".")
            origin = parents[: len(parents) + 1 - node.level] if node.level else []
            origin += [node.module] if node.module else []
        for alias in node.names:
            full = ".".join([*origin, alias.name])
            self.imports.append((label, full if origin else f"{full}.*"))
            if label != "imports":
                continue
            if alias.name == "*":
                self.starred.append(".".join(origin))
            elif origin or alias.asname:
                self.aliases[alias.asname or alias.name] = full


def dotted(node: ast.expr) -> str | None:
    """`a.b.C` for that expression or for `a.b.C[T]`; None for a base that is computed."""
    if isinstance(node, ast.Subscript):
        return dotted(node.value)
    if isinstance(node, ast.Attribute):
        return (owner := dotted(node.value)) and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def is_main_guard(node: ast.AST) -> bool:
    return isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'"


def parse_library(root: Path, only: Collection[str] = ()) -> dict[str, Module]:
    modules = {}
    tops = [top for top in root.iterdir() if top.stem in only or not only]
    for top in sorted(top for top in tops if top.name not in NOT_THE_LIBRARY):
        for path in sorted(top.rglob("*.py")) if top.is_dir() else [top] * (top.suffix == ".py"):
            parts = path.relative_to(root).with_suffix("").parts
            if NOT_THE_LIBRARY.isdisjoint(parts) and all(map(str.isidentifier, parts)):
                name = ".".join(parts).removesuffix(".__init__")
                modules[name] = Module(name, package=".".join(parts[:-1]))
                modules[name].read(ast.parse(path.read_bytes(), path))
    return modules


def home_of(name: str, modules: dict[str, Module], hops: int = 8) -> str | None:
    """Where the class that goes by the full `name` is defined, following re-exports."""
    owner, _, short = name.rpartition(".")
    module = modules.get(owner)
    if module is None or hops == 0:
        return None
    if short in module.bases:
        return name
    if short in module.aliases:
        return home_of(module.aliases[short], modules, hops - 1) or module.aliases[short]
    homes = (home_of(f"{source}.{short}", modules, hops - 1) for source in module.starred)
    return next(filter(None, homes), None)


def resolve(base: str, child: str, module: Module, modules: dict[str, Module]) -> str:
    first, dot, rest = base.partition(".")
    if dot or (base == child and base in module.aliases):
        full = module.aliases.get(first, first) + dot + rest
        return home_of(full, modules) or full
    if base != child and (home := home_of(f"{module.name}.{base}", modules)):
        return home
    # `OSError` and `IOError` are one class.
    known = getattr(builtins, base, None)
    return f"builtins.{known.__name__}" if isinstance(known, type) else f"{module.name}.{base}"


def edges_of(modules: dict[str, Module]) -> Iterator[Edge]:
    for known in vars(builtins).values():
        if isinstance(known, type) and known.__module__ == "builtins":
            yield "builtins", "defines", f"builtins.{known.__name__}"
            for base in known.__bases__:
                yield f"builtins.{known.__name__}", "extends", f"builtins.{base.__name__}"
    for module in modules.values():
        if "." in module.name:
            yield module.name, "imports", module.name.rpartition(".")[0]
        for label, name in module.imports:
            # `from a import b` imports a.b if that is a module, and otherwise just a.
            yield module.name, label, name if name in modules else name.rpartition(".")[0]
        for child, bases in module.bases.items():
            full = f"{module.name}.{child}"
            yield module.name, "defines", full
            for position, written in enumerate(bases):
                label = "mixes_in" if position else "extends"
                yield full, label, resolve(written, child, module, modules)


async def ask(edges: list[Edge], save: str | None) -> None:
    async with GraphStore() as store:
        await store.add_edges(edges)
        stats = await store.stats()
        print(f"{stats.vertices:,} modules and classes, {stats.edges:,} edges")
        for question, text in QUESTIONS.items():
            rows = sorted(await store.query(text))
            print(f"\n{question}")
            print(f"{len(rows):,} answers; contraction width {plan(text).contraction_width}")
            for row in rows[:10]:
                print("   ", "  ".join(row))
            if len(rows) > 10:
                print("    ...")
        if save:
            await store.export(save)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("modules", nargs="*", metavar="MODULE", help="read only these")
    parser.add_argument("--save", metavar="FILE", help="also write the edges, for `crpq query`")
    arguments = parser.parse_args()
    modules = parse_library(Path(sysconfig.get_path("stdlib")), arguments.modules)
    if missing := sorted(set(arguments.modules) - set(modules)):
        parser.error(f"no top-level module with Python source is named {', '.join(missing)}")
    asyncio.run(ask(list(edges_of(modules)), arguments.save))


if __name__ == "__main__":
    main()
