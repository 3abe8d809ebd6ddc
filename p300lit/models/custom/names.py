"""Between a user's class or function and its name, `package.module:Name`."""

import sys
from typing import Any

from p300lit.errors import UserError
from p300lit.files import digest
from p300lit.models.custom.fingerprint import Walk
from p300lit.models.custom.importing import import_users, library_of

# Lambdas, and what was defined inside a function or was defined again since. Only this process knows them.
_local: dict[str, Any] = {}
_LOCAL = "#"


def is_local(name: str) -> bool:
    return _LOCAL in name


def can_be_imported(name: str) -> bool:
    """By another process. The name's module is loaded in this one."""
    module = name.partition(":")[0]
    return not is_local(name) and module != "__main__" and sys.modules[module].__spec__ is not None


def is_written_by_user(name: str) -> bool:
    """Whether the class or function is of no installed library."""
    return library_of(named(name).__module__) is None


def importable_name(thing: Any) -> str | None:
    """The shortest name under which an import finds this very class or function."""
    module, name = getattr(thing, "__module__", None), getattr(thing, "__name__", None)
    if not (module and name):
        return None
    parts = module.split(".")
    # A library may move a class between its private modules, so the public home is the one to store.
    public = next((i for i, part in enumerate(parts[1:], 1) if part.startswith("_")), len(parts))
    for home in (".".join(parts[:public]), module):
        if getattr(sys.modules.get(home), name, None) is thing:
            return f"{home}:{name}"
    return None


def name_for(thing: Any) -> str:
    """A name that `named` knows, if only in this process."""
    name = importable_name(thing)
    if name:
        return name
    name = f"{thing.__module__}:{thing.__name__}{_LOCAL}{digest(Walk.around(thing).describe(thing))[:8]}"
    _local[name] = thing
    return name


def with_colon(path: str) -> str:
    """`package.module.Name`, as LightningCLI writes it, as `package.module:Name`."""
    if ":" in path:
        return path
    return ":".join(path.rsplit(".", 1))


def named(name: str) -> Any:
    if name in _local:
        return _local[name]
    if is_local(name):
        raise UserError(
            f"'{name}' was a lambda, or was defined inside a function, so no other process can import it. Define it "
            "at the top of a module."
        )
    module, _, attribute = name.partition(":")
    try:
        return getattr(import_users(module), attribute)
    except SystemExit as stop:
        raise UserError(
            f"importing '{module}' calls sys.exit({stop.code!r}). Put its script under `if __name__ == '__main__':`."
        ) from stop
    except SyntaxError as error:
        raise UserError(f"cannot import '{name}': {error}.") from error
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise UserError(f"cannot import '{name}' ({error}). Install its package, or put it on PYTHONPATH.") from error
