"""The YAML settings file. Each service names its sections in its spec."""

from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, create_model

from downrange_formats.errors import FormatError
from downrange_formats.sizes import parse_size
from downrange_formats.yaml_text import parse_yaml
from downrange_runtime.errors import RefusedError
from downrange_runtime.specs import service_specs
from downrange_runtime.validation import M, Strict, validate

MAX_SETTINGS_BYTES = 2**20


class LogSettings(Strict):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "json", "text"] = "auto"


class DiskSettings(Strict):
    reserve: (
        Annotated[int, BeforeValidator(parse_size, json_schema_input_type=int | str)] | None
    ) = None
    """Unset, it is 1.5 GB, or a third of a disk that is smaller than 4.5 GB."""


class Settings(Strict):
    database_prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{0,40}$")] = "service-"
    log: LogSettings = LogSettings()
    disk: DiskSettings = DiskSettings()

    def section(self, model: type[M]) -> M:
        return next((value for _, value in self if isinstance(value, model)), None) or model()


def load_settings(path: Path | None) -> Settings:
    # A service that was written for 0.2.0 has an entry point for its section, and no spec.
    models = {entry.name: entry.load() for entry in entry_points(group="downrange.settings")}
    for spec in service_specs().values():
        models |= spec.settings
    sections: dict[str, Any] = {name: (section, section()) for name, section in models.items()}
    model = create_model("Settings", __base__=Settings, **sections)
    return validate(model, {} if path is None else _read_yaml(path), str(path))


def read_settings(path: Path) -> Any:
    """The values of a settings file, unchecked. Raises `OSError` or `FormatError`."""
    with path.open("rb") as file:
        data = file.read(MAX_SETTINGS_BYTES + 1)
    if len(data) > MAX_SETTINGS_BYTES:
        raise FormatError("a settings file may have 1 MiB at most")
    tree = parse_yaml(data)
    if isinstance(tree, dict):
        # A section whose keys are all commented out reads as null.
        return {key: value for key, value in tree.items() if value is not None}
    return {} if tree is None else tree


def _read_yaml(path: Path) -> Any:
    try:
        return read_settings(path)
    except OSError as error:
        raise RefusedError(f"Cannot read the settings in {path}: {error.strerror}") from None
    except FormatError as error:
        raise RefusedError(f"{path}: {error}", code="invalid") from None
