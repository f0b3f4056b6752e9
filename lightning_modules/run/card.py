"""What a bundle's card says of its data comes from what the run uses."""

from dataclasses import fields
from typing import Any

from clinmorph.errors import InputError
from clinmorph.public_data import SETS
from clinmorph.runtime.input_warnings import warn_user
from clinmorph.zoo.card import DATA_SETS, Card
from data_prep.training.sources import sets_of_folders, sets_of_scans
from lightning_modules.data import CohortDataModule

#: The parts that hold only for the data that they were written for.
ABOUT_DATA = ("data", "data_notes", "recipe", "limits")
_STARTED, _QUOTED = "It started from other weights.", "Of those, their card says:"


def check_card(card: dict[str, Any]) -> None:
    for key in card.keys() - {field.name for field in fields(Card)}:
        raise InputError(f"The config cannot be used: card.{key} is not a part of a model card.")
    Card(**{"summary": "", **card})


def true_card(card: dict[str, Any], data: CohortDataModule, start: dict[str, Any] | None) -> dict[str, Any]:
    """`start` is the card of the starting weights, if there are any. Their data's terms apply too."""
    scans = sets_of_scans(entry.case.image for entry in data.entries)
    own, names = scans.count(None), [*filter(None, scans), *sets_of_folders(data.arguments_in_use())]
    sets = {name.replace("/", "-"): name for name in names}
    credited = list(
        dict.fromkeys([*(start or {}).get("data", ()), *(key for key in sets if key in DATA_SETS)])
    )
    is_unlisted = own or data.own_atlas or sets.keys() - DATA_SETS
    if card.get("data") and (is_unlisted or set(card["data"]) != set(credited)):
        if card.keys() & ABOUT_DATA[1:]:
            warn_user(
                "The run's data is not that of card.data, so the card leaves out what was written for that."
            )
        card = {key: value for key, value in card.items() if key not in ABOUT_DATA}
    notes = [card.get("data_notes", "")]
    notes += [
        f"It used {name}. Terms: {SETS[name]['terms']}" for key, name in sets.items() if key not in DATA_SETS
    ]
    if own:
        notes.append(f"It used {own} scan(s) of its maker's own, whose terms apply as well.")
    if data.own_atlas:
        notes.append("It was trained to an atlas of its maker's own, whose terms apply as well.")
    if start is not None:
        earlier = start.get("data_notes", "")
        for said in (notes[0], _STARTED, _QUOTED):  # a run may go on from one of the same recipe
            earlier = earlier.replace(said, "").strip()
        notes += [_STARTED, earlier and f"{_QUOTED} {earlier}"]
    return card | {"data": credited, "data_notes": " ".join(filter(None, notes))}
