"""Models from outside the package: whether their code has changed, and how workers get them."""

import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.machinery import EXTENSION_SUFFIXES, SOURCE_SUFFIXES
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Self

from scanpanel.config.models.plugins import ENTRY_POINT_GROUP, plugin, register_model
from scanpanel.config.study import Study
from scanpanel.errors import ConfigError
from scanpanel.runner.cache.fingerprint import digest, file_digest

_as_imported: dict[Path, tuple[object, str]] = {}
"""For each imported source file, a mark of that import and the file's hash when first seen."""


@dataclass(frozen=True)
class OutsideModel:
    """The class that a study's `type` names, and what identifies its code."""

    name: str
    """The `type`."""

    model_class: type
    source: str
    """A hash of the source files of its packages."""

    registration: str | None
    """The token of `register_model`, or None for an entry point."""

    distribution_versions: tuple[str, ...]

    @property
    def key_label(self) -> str:
        """The name under which `status` shows a change of its code."""
        return f"the code of type {self.name}"

    @property
    def code(self) -> object:
        """A value that changes whenever its equations may have, for the keys of its stages."""
        return self.registration or [self.source, self.distribution_versions]


def outside_models(study: Study) -> dict[str, OutsideModel]:
    """Return the study's models that are not scanpanel's, by `type`."""
    found = {}
    for name in dict.fromkeys(spec.type for spec in study.models.values()):
        if (offered := plugin(name)) is None:
            continue
        model_class, registration = offered.model_class, offered.registration
        entries = () if registration else entry_points(group=ENTRY_POINT_GROUP, name=name)
        versions = tuple(sorted({entry.dist.version for entry in entries if entry.dist}))
        source = _source_digest(model_class)
        found[name] = OutsideModel(name, model_class, source, registration, versions)
    return found


@dataclass(frozen=True)
class SentModel:
    """An outside model on its way to a worker, which must import the same class for itself."""

    name: str
    reference: bytes
    """The pickled class, which is only its module and its name."""

    source: str
    constants: str

    @classmethod
    def of(cls, model: OutsideModel) -> Self:
        try:
            reference = pickle.dumps(model.model_class)
        except (pickle.PicklingError, AttributeError) as error:
            raise ConfigError(
                f"type: '{model.name}' can't be sent to workers ({error}). Define its class at the "
                "top level of a module, or run without workers."
            ) from None
        return cls(model.name, reference, model.source, _constants_digest(model.model_class))

    def install(self) -> None:
        """On a worker, import the class and register it, if it is the one that was sent."""
        try:
            model_class = pickle.loads(self.reference)
        except Exception as error:  # Importing runs the package's code, which may raise anything.
            raise ConfigError(
                f"type: a worker can't import '{self.name}' ({error!r}). Put its class in a module "
                "that is installed on every worker, or run without workers."
            ) from None
        if _source_digest(model_class) != self.source:
            raise ConfigError(
                f"type: a worker has other source code for '{self.name}'. Install the same "
                "everywhere, and restart the workers."
            )
        if _constants_digest(model_class) != self.constants:
            raise ConfigError(
                f"type: an attribute of the class of '{self.name}' was changed after its import, "
                "and workers can't see that. Set it in the source, or make it a key of the study."
            )
        register_model(self.name, model_class)


@contextmanager
def showing_faults(study: Study) -> Iterator[None]:
    """Raise an outside model's `OSError` as a `RuntimeError`, with the original as its cause.

    The command takes an `OSError` for trouble with its own files, and hides the traceback.
    """
    try:
        yield
    except OSError as error:
        frames = traceback.walk_tb(error.__traceback__)
        passed = {_top_level(frame.f_globals.get("__name__", "")) for frame, _ in frames}
        for model in outside_models(study).values():
            if passed & {*_packages(model.model_class)}:
                raise RuntimeError(f"the code of type '{model.name}' raised {error!r}") from error
        raise


def _top_level(module: str) -> str:
    """Return a module's top-level name. A script is `__mp_main__` in its local workers."""
    return "__main__" if module == "__mp_main__" else module.partition(".")[0]


def _outside_classes(model_class: type) -> list[type]:
    """Return the class and those of its ancestors that are neither scanpanel's nor Python's."""
    known = {"scanpanel", *sys.stdlib_module_names}
    return [base for base in model_class.__mro__ if _top_level(base.__module__) not in known]


def _packages(model_class: type) -> list[str]:
    """Return the names of the outside classes' top-level packages or lone modules."""
    return [*dict.fromkeys(_top_level(base.__module__) for base in _outside_classes(model_class))]


def _source_digest(model_class: type) -> str:
    """Return a hash of every source file of the class's packages, wherever they are installed."""
    hashes = []
    for name in _packages(model_class):
        # A reload keeps the module and gives it a new `__spec__`. A script has none.
        imports = {
            Path(file): module.__spec__ or module
            for module_name, module in sys.modules.copy().items()
            if _top_level(module_name) == name and (file := getattr(module, "__file__", None))
        }
        files = _source_files(sys.modules.get(name)).items()
        for label, path in files:
            hashes.append((label, _hash_as_imported(path, imports.get(path), model_class)))
    return digest(hashes)


def _source_files(package: object) -> dict[str, Path]:
    """Return the files that a package or lone module could import, by their paths within it."""
    if not hasattr(package, "__path__"):
        path = Path(getattr(package, "__file__", None) or "")
        return {path.name: path} if path.is_file() else {}
    files: dict[str, Path] = {}
    for folder in map(Path, package.__path__):
        for path in sorted(folder.rglob("*")):
            within = path.relative_to(folder)
            # Editors keep their copies under names that begin with a dot.
            is_hidden = any(part.startswith(".") for part in within.parts)
            is_code = path.name.endswith((*SOURCE_SUFFIXES, *EXTENSION_SUFFIXES))
            if is_code and not is_hidden and path.is_file():
                files.setdefault(within.as_posix(), path)
    return files


def _hash_as_imported(path: Path, import_mark: object, model_class: Any) -> str:
    """Return a file's hash. That of an imported file stays the same until it is imported again.

    A notebook or a worker goes on running the old code after an edit, and its results must not be
    taken for those of the new code.
    """
    if import_mark is None:
        return file_digest(path)
    if path not in _as_imported or _as_imported[path][0] is not import_mark:
        is_edited = model_class.defined_at < path.stat().st_mtime <= time.time()
        seen = f"as at {model_class.defined_at}" if is_edited else file_digest(path)
        _as_imported[path] = (import_mark, seen)
    return _as_imported[path][1]


def _constants_digest(model_class: type) -> str:
    """Return a hash of the numbers and strings that are attributes of the outside classes."""
    return digest(
        sorted(
            (base.__name__, name, value)
            for base in _outside_classes(model_class)
            for name, value in vars(base).items()
            if isinstance(value, int | float | str)
            and not name.startswith("__")
            and name != "defined_at"
        )
    )
