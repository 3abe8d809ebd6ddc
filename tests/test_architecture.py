import ast
import graphlib
import json
import re
import tarfile
from pathlib import Path

import p300lit
from p300lit import migrations

PACKAGE = Path(p300lit.__file__).parent
LAYERS = ["cli", "api", "report", "engine", "sweep", "analysis", "study", "transfer", "tracking", "streaming"]
LAYERS += ["decoder", "workers", "training", "accelerator", "migrations"]
LAYERS += ["label_free", "models", "scoring", "protocols", "data"]
FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(path):
    """Every name that the file imports, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports():
    """(the importing layer, the imported name)"""
    for path in FILES.values():
        yield from ((path.relative_to(PACKAGE).parts[0].removesuffix(".py"), name) for name in imported_by(path))


def test_imports_point_down_the_layers():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    rank = {layer: i for i, layer in enumerate(LAYERS)}
    inner = {
        (layer, name.split(".")[1]) for layer, name in imports() if name.startswith("p300lit.") and layer[0] != "_"
    }
    assert ("engine", "tracking") in inner
    assert not {(layer, used) for layer, used in inner if rank.get(used, 99) < rank.get(layer, 99)}


def test_no_files_import_each_other():
    graph = {
        module: {name if name in FILES else name.rpartition(".")[0] for name in imported_by(path)} & set(FILES)
        for module, path in FILES.items()
        if module != "p300lit"  # it names the public API for type checkers, and imports none of it
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_only_tracking_imports_mlflow_and_lightning_has_one_name():
    assert {layer for layer, name in imports() if name.split(".")[0] == "mlflow"} == {"tracking"}
    assert not {name for _, name in imports() if name.split(".")[0] == "lightning"}


def test_the_accelerator_is_entered_at_one_place():
    users = {module for module, path in FILES.items() if any(".accelerator" in name for name in imported_by(path))}
    assert {module for module in users if not module.startswith("p300lit.accelerator")} == {
        "p300lit.training.accelerated"
    }


def test_the_public_names_exist():
    assert not set(p300lit.__all__) & set(LAYERS)  # or else importing the package would hide the function
    assert all(callable(getattr(p300lit, name)) for name in p300lit.__all__)


def test_only_workers_starts_threads_and_processes():
    """The UI's servers and a migration's question to a fresh interpreter do no work of a study's."""
    starters = {
        module for module, path in FILES.items() if re.search(r"Thread\(|subprocess\.", path.read_text("utf-8"))
    }
    others = {module for module in starters if not module.startswith("p300lit.workers")}
    assert others == {"p300lit.tracking.ui", "p300lit.migrations.code_names"}


def names_in(path):
    """The file's identifiers, and the texts that could be keys of stored JSON."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        fields = (getattr(node, field, None) for field in ("id", "attr", "arg", "name", "value"))
        yield from (name for name in fields if isinstance(name, str) and " " not in name)


def modules_naming(pattern):
    return {module for module, path in FILES.items() if any(re.search(pattern, name) for name in names_in(path))}


def outside_migrations(modules):
    return {module for module in modules if not module.startswith("p300lit.migrations")}


def test_migrations_is_entered_by_one_door():
    door = {f"p300lit.migrations.{name}" for name in migrations.__all__}
    used = {name for layer, name in imports() if layer != "migrations" and name.startswith("p300lit.migrations")}
    assert used == door


def test_a_models_entry_carries_its_edition_and_one_module_reads_it():
    assert outside_migrations(modules_naming("[eE]dition")) == {"p300lit.study.schema", "p300lit.study.defaults"}


def keys_in(stored):
    if isinstance(stored, dict):
        return set(stored).union(*map(keys_in, stored.values()))
    if isinstance(stored, list):
        return set().union(*map(keys_in, stored))
    return set()


def test_only_migrations_reads_what_upgrades_note(tmp_path):
    """Those are the keys that upgrades add to old studies, and that a release does not store by itself."""

    def keys(release, upgraded):
        root = tmp_path / f"{release}-{upgraded}"
        with tarfile.open(Path(__file__).parent / "formats" / f"workspace-{release}.tar.xz") as archive:
            archive.extractall(root, [member for member in archive if "studies/" in member.name], filter="data")
        for folder in (root / "studies").iterdir() if upgraded else ():
            migrations.upgraded_folder(root, folder)
        return keys_in([json.loads(path.read_text()) for path in root.glob("studies/*/*.json")])

    added = keys(1, True) | keys(2, True)
    noted = added - keys(1, False) - keys(2, False) - keys(3, False) | {"first_release", "hasty_stopping"}
    assert {"has_rough_decoders", "corrections", "cautions"} <= noted
    assert not outside_migrations(modules_naming(f"^({'|'.join(noted)})$"))
