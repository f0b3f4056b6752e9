"""A run's plan in a form that can be sent to a worker, with a digest of all that bears on the results."""

import os
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from clinmorph._version import __version__
from clinmorph.atlas import Atlas
from clinmorph.atlas.parcellations import SHIPPED
from clinmorph.atlas.spaces import LINK_FOLDER
from clinmorph.cohort.records import content_digest, digest
from clinmorph.errors import InputError
from clinmorph.io.formats import files_of, files_under
from clinmorph.plan import Plan, make_plan
from clinmorph.zoo import catalogue, find_bundle, load_network


@dataclass(frozen=True)
class Settings:
    """`options` are those of `make_plan`. Their paths are absolute, for workers elsewhere."""

    digest: str
    options: dict[str, Any] = field(compare=False)

    @property
    def device(self) -> str:
        return str(self.options.get("device", "cpu"))


def check_settings(**options: Any) -> tuple[Settings, Plan]:
    """Refuse bad options once, before any scan is tried. The plan is for the CPU: GPUs are the workers'."""
    plan = make_plan(**{name: value for name, value in options.items() if name != "device"})
    options |= {
        role: replace(one, source=one.path.absolute()) for role, one in plan.target_inputs.items() if one.path
    }
    options["parcellations"] = [
        one if one in SHIPPED else os.path.abspath(one) for one in options.get("parcellations", ())
    ]
    if atlas := options.get("atlas"):
        options["atlas"] = Path(atlas).absolute()
    options["bundles"] = [find_bundle(bundle) for bundle in options.get("bundles", ())]
    for bundle in options["bundles"]:
        load_network(bundle)
    # A cluster's worker finds its own copy of a shipped one.
    options["bundles"] = [
        one.name if one.parent == catalogue.SHIPPED_FOLDER else one for one in options["bundles"]
    ]
    return Settings(_digest(plan, options.get("device", "cpu")), options), plan


@lru_cache(maxsize=1)
def plan_of(settings: Settings) -> Plan:
    """Made once in each process. A cluster's worker must find what the client found."""
    plan = make_plan(**settings.options)
    if _digest(plan, settings.device) != settings.digest:
        raise InputError("The worker has another version of clinmorph, its atlas or its weights. Run again.")
    return plan


def _digest(plan: Plan, device: str) -> str:
    described = {
        "version": __version__,
        "method": [plan.method, plan.refine, plan.options.preset, plan.options.seed, device],
        "models": {role: [model.sha256, model.metadata] for role, model in plan.options.models.items()},
        "target": {
            role: [content_digest(files_of(Path(one.name))), one.series, one.volume, one.orientation]
            for role, one in plan.target_inputs.items()
        },
        "spaces": plan.spaces,
        "parcellations": [(one.name, content_digest(one.files)) for one in plan.parcellations],
    }
    if isinstance(plan.target, Atlas) and plan.target.image_path:
        described["atlas"] = content_digest(files_under(plan.target.image_path.parent))
    if plan.spaces or plan.parcellations:  # and only then, so that other runs resume when the links change
        described["links"] = content_digest(LINK_FOLDER.glob("*.npz"))
    return digest(described)
