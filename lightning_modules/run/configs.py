"""Config files: the shipped ones, and what one includes of another."""

from pathlib import Path
from typing import Any

from jsonargparse import get_loader

from clinmorph.errors import InputError

CONFIGS = Path(__file__).resolve().parents[2] / "configs"


def read_config(path: Path) -> dict[str, Any]:
    """The values that `--config path` gives."""
    return dict(load_config(path.read_text(encoding="utf-8"), path.parent))


def load_config(text: str, folder: Path = Path()) -> Any:
    """YAML, laid over the file that its key `include` names: one in `folder`, or else a shipped one."""
    config = get_loader("yaml")(text)
    if not isinstance(config, dict) or "include" not in config:
        return config
    name = str(config.pop("include"))
    for path in (folder / name, CONFIGS / name):
        if path.is_file():
            included = get_loader("yaml")(path.read_text(encoding="utf-8"))
            if not isinstance(included, dict) or "include" in included:
                raise InputError(f"{name} cannot be included: it must be a config that includes no other.")
            return _merged(included, config)
    raise InputError(f"A config includes {name}, which is neither beside it nor among the shipped ones.")


def _merged(below: Any, above: Any) -> Any:
    if not (isinstance(below, dict) and isinstance(above, dict)):
        return above
    return below | {key: _merged(below.get(key), value) for key, value in above.items()}
