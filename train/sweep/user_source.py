"""A user's code as a sweep needs it: named by its content, and carried to workers with no disk."""

import ast
import dataclasses
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from baselines.learning.job import digest
from polling_env.policies.user_code import UserName

_OURS = ("polling_env", "baselines")


@dataclasses.dataclass(frozen=True)
class UserSource:
    """A module's file and those beside it that it imports. An installed module has no `files`."""

    name: UserName
    files: dict[str, bytes]  # by path from `folder`
    folder: Path

    @classmethod
    def collect(cls, name: UserName) -> Self:
        """Fails if the name does not load."""
        name.load()
        folder = name.file.absolute().parent
        todo = [folder / name.file.name] if name.file.is_file() else _files(folder, name.module)
        files: dict[str, bytes] = {}
        while todo:
            path = todo.pop()
            if (key := path.relative_to(folder).as_posix()) not in files:
                files[key] = path.read_bytes()
                todo += _imported_files(folder, path)
        return cls(name, files, folder)

    @property
    def digest(self) -> str:
        return digest({path: content.hex() for path, content in self.files.items()})

    @contextmanager
    def loaded(self) -> Iterator[Any]:
        """What the name stands for: from its own folder if that is here, and else from a copy."""
        for path in self.files:  # a worker may outlive a sweep, and an edit
            module = path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
            if module.partition(".")[0] != "train":
                sys.modules.pop(module, None)
        with tempfile.TemporaryDirectory() as scratch:
            folder = self.folder if self._is_here() else self._copy_to(Path(scratch))
            own = self.name.file.name in self.files
            module = str(folder / self.name.file.name) if own else self.name.module
            sys.path.append(str(folder))
            try:
                yield self.name._replace(module=module).load()
            finally:
                sys.path.remove(str(folder))

    def _is_here(self) -> bool:
        pairs = ((self.folder / path, content) for path, content in self.files.items())
        return all(path.is_file() and path.read_bytes() == content for path, content in pairs)

    def _copy_to(self, folder: Path) -> Path:
        for path, content in self.files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_bytes(content)
        return folder


def _imported_files(folder: Path, path: Path) -> list[Path]:
    package, modules = path.relative_to(folder).parts[:-1], []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            modules += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            above = package[: len(package) + 1 - node.level] if node.level else ()
            stem = [*above, *filter(None, [node.module])]
            modules += [".".join([*stem, alias.name]) for alias in node.names]
    return [file for module in modules for file in _files(folder, module)]


def _files(folder: Path, module: str) -> list[Path]:
    """Those in `folder` that importing `module` runs."""
    parts = module.split(".")
    stems = [folder.joinpath(*parts[: depth + 1]) for depth in range(len(parts))]
    found = (file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py"))
    return [] if parts[0] in _OURS else [file for file in found if file.is_file()]
