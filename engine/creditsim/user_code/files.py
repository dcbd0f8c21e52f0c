"""Loading the user's code from a file that is not on Python's path, such as one beside the spec."""

import importlib
import pickle
import sys
import types
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from creditsim.errors import unknown
from creditsim.user_code.following import Follower, followed
from creditsim.user_code.libraries import folder_holding
from creditsim.user_code.parcels import Parcel


class FileDefinition:
    """This is a class or function of a user's file. It reaches the workers with all its code.

    The file may import the modules beside it. A file that cannot be loaded raises `ValueError`.

    Parameters
    ----------
    path : pathlib.Path
        The file.
    name : str
        The name under which the file defines it.

    Attributes
    ----------
    import_path : str
        What it would be called if it were installed, such as `mine.Model`. Put this in a key.
    code : dict
        What `code_used_by` gives for it.

    Examples
    --------
    >>> from pathlib import Path
    >>> from creditsim.task import FileDefinition
    >>> _ = Path("rules.py").write_text("def double(x): return 2 * x")
    >>> double = FileDefinition(Path("rules.py"), "double")
    >>> double.import_path, double.value(4)
    ('rules.double', 8)
    """

    def __init__(self, path: Path, name: str) -> None:
        folder, module_name = _place_of(path.absolute())
        self.import_path = f"{module_name}.{name}"
        with importing_from([str(folder)]):
            module = _imported(module_name, path)
            defined = [member for member, value in vars(module).items() if callable(value)]
            if name not in defined:
                raise ValueError(f"{path}: {unknown('name', name, defined)}")
            follower = Follower()
            self.code = followed(vars(module)[name], follower)
            self._parcel = Parcel(vars(module)[name], follower)
        try:
            pickle.dumps(self)
        except Exception as error:
            raise ValueError(f"cannot copy {name} of {path} for the workers: {error}") from None

    @property
    def value(self) -> Any:
        """Give the class or function itself."""
        return self._parcel.content

    def importable(self) -> AbstractContextManager[None]:
        """Let the code import the modules beside its file in a `with` block, also on a worker."""
        return self._parcel.importable()


def _place_of(path: Path) -> tuple[Path, str]:
    """Give the folder from which Python would import a file, and the name of its module."""
    folder = path.parent
    names = [] if path.stem == "__init__" else [path.stem]
    while (folder / "__init__.py").is_file() and folder.name.isidentifier():
        names.insert(0, folder.name)
        folder = folder.parent
    return folder, ".".join(names)


def _imported(name: str, path: Path) -> types.ModuleType:
    if not path.is_file():
        raise ValueError(f"cannot load {path}: there is no such file")
    try:
        module = importlib.import_module(name)
    except Exception as error:
        raise ValueError(f"cannot load {path}: {type(error).__name__}: {error}") from None
    if not path.samefile(getattr(module, "__file__", None) or path.parent):
        raise ValueError(f"cannot load {path}: another module is called {name}; rename the file")
    return module


@contextmanager
def importing_from(folders: Collection[str]) -> Iterator[None]:
    """Put the folders on Python's path. Their modules are forgotten afterwards, so that the next
    run in this process reads them anew."""
    before, wrote_bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.path[:0] = sorted(folders)
    # Python's cache of a file misses an edit within the same second.
    sys.dont_write_bytecode = wrote_bytecode or bool(folders)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        loaded = sys.modules.keys() - before if folders else ()
        for name in [module for module in loaded if _is_in(sys.modules[module], folders)]:
            del sys.modules[name]
        sys.dont_write_bytecode = wrote_bytecode
        for folder in folders:
            sys.path.remove(folder)


def _is_in(module: types.ModuleType, folders: Collection[str]) -> bool:
    return str(folder_holding(getattr(module, "__name__", "").partition(".")[0])) in folders
