"""The verbs `pause` and `resume`."""

import argparse

from sagas._text import suggest
from sagas.errors import InvalidArgument
from sagas.management.verbs.base import Verb
from sagas.management.verbs.repairing import login
from sagas.models.limits import GATE, TYPE
from sagas.operations._pausing import describe, pausable, set_paused


class Pause(Verb):
    """Stop new attempts at a gate, or in the sagas of a type, until it is resumed."""

    name = "pause"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("target", metavar="NAME", help="The name of a gate or a saga type.")
        parser.add_argument("--kind", choices=["gate", "type"], help="Needed if a gate and a type share the name.")
        parser.add_argument("--note", default="", help="A note for the log of pauses.")
        parser.add_argument("--actor", help="Who is doing this; the login name by default.")

    def run(self) -> None:
        options, paused, known = self.options, self.name == "pause", pausable()
        prefixes = {"gate": [GATE], "type": [TYPE], None: [GATE, TYPE]}[options.kind]
        found = [name for prefix in prefixes if (name := prefix + options.target) in known]
        if not found:
            hint = suggest(options.target, [name[2:] for name in known if name[:2] in prefixes])
            raise InvalidArgument(f"No {options.kind or 'gate or saga type'} is named {options.target!r}.{hint}")
        if len(found) > 1:
            raise InvalidArgument(f"Both a gate and a saga type are named {options.target!r}. Add --kind.")
        set_paused(found[0], paused=paused, actor=options.actor or login(), note=options.note)
        facts = {"kind": "gate" if found[0].startswith(GATE) else "type", "name": options.target, "paused": paused}
        self.answer(facts, f"{'Paused' if paused else 'Resumed'} {describe(found[0])}.")


class Resume(Pause):
    """Resume a paused gate or saga type."""

    name = "resume"
