"""Each change that the manual's page on changing a saga lists, and each mistake that it warns of.

A change is a function that declares a saga with the old code or with the new. Worker processes declare every change in
both directions: "<change>" has the new code, and "<change>.back" has the old.
"""

import enum
import os
from typing import NamedTuple

from pydantic import create_model, model_validator

from sagas import Event, Gate, If, Parallel, StateMachine, SubSaga, Transition, WaitFor, operations
from sagas.definition import registry
from sagas.testing import drain
from tests.lab.sagas import Await, Go
from tests.lab.script import Script
from tests.lab.trees import Each, Item, Sub, Undoable
from tests.support.sagas import declare, fresh, scripted


class Change(NamedTuple):
    declare: object
    #: Whether the new code finishes the old code's sagas, and whether the old code finishes the new code's.
    is_safe: bool
    is_safe_back: bool


CHANGES = {}


def change(*, safe, back):
    def register(function):
        CHANGES[function.__name__] = Change(function, safe, back)
        return function

    return register


class Code(NamedTuple):
    saga: type
    given: dict = {}
    event: Event = Go()
    #: The saga that the event is sent to, if that is a child.
    listener: type | None = None
    paused: Gate | None = None


def deploy(name, saga_type, is_new):
    for each in [each for each in registry.blueprints if each.partition("/")[0] == saga_type]:
        del registry.blueprints[each]
    return CHANGES[name].declare(saga_type, is_new)


def store(*codes):
    """Leaves two sagas of each halfway, with their events pending. One is to complete, and the other to be undone."""
    for code in codes:
        if code.paused:
            operations.pause(code.paused)
    scripts = {"on": scripted().script, "back": scripted(Z="fail").script}
    pairs = [
        [
            code.saga.start({"script": script, **code.given}, key=f"{code.saga.name} {way}")
            for way, script in scripts.items()
        ]
        for code in codes
    ]
    drain()
    for code, pair in zip(codes, pairs, strict=True):
        for each in pair:
            (code.listener or code.saga).send(each.key, code.event)
    return pairs


def has_finished(pair):
    """The first saga must have completed. If a deploy turns it back, that has not finished its work."""
    first, second = (fresh(each).state for each in pair)
    return first == "completed" and second in ("completed", "compensated")


def steps(names):
    return [Undoable(name) for name in names]


def saga(name, before=None, after=(), wait=None, **attributes):
    """It waits between the steps `before` and the steps `after`, and ends with Z."""
    return declare(*before or steps("A"), wait or Await(), *after, Undoable("Z"), name=name, **attributes)


# Steps and sagas.


@change(safe=True, back=False)
def add_a_step(name, is_new):
    return Code(saga(name, after=steps("BX" if is_new else "B")))


@change(safe=True, back=True)
def add_a_step_that_was_retired_first(name, is_new):
    return Code(saga(name, after=steps("X" * is_new), retired_steps=steps("X" * (not is_new))))


@change(safe=True, back=True)
def reorder_steps(name, is_new):
    return Code(saga(name, steps("B" if is_new else "A"), steps("A" if is_new else "B")))


@change(safe=True, back=True)
def retire_steps(name, is_new):
    return Code(saga(name, retired_steps=steps("BC")) if is_new else saga(name, steps("AB"), steps("C")))


@change(safe=False, back=True)
def delete_a_step_ahead(name, is_new):
    return Code(saga(name, after=steps("" if is_new else "B")))


@change(safe=False, back=True)
def delete_a_step_that_is_done(name, is_new):
    return Code(saga(name, steps("A" if is_new else "AB")))


@change(safe=True, back=True)
def delete_a_step_behind_an_irreversible_one(name, is_new):
    before = [*steps("" if is_new else "B"), Undoable("A", irreversible=True)]
    return Code(declare(*before, Await(), name=name))


class Notify(Undoable):
    def __init__(self):
        super().__init__(type(self).name)


class NotifyWarehouse(Notify):
    pass


class NotifyAsBefore(Notify):
    name = "Notify"


@change(safe=True, back=True)
def rename_a_class_and_keep_its_name(name, is_new):
    return Code(saga(name, after=[NotifyAsBefore() if is_new else Notify()]))


@change(safe=False, back=False)
def rename_a_class(name, is_new):
    return Code(saga(name, after=[NotifyWarehouse() if is_new else Notify()]))


@change(safe=True, back=False)
def rename_a_saga_and_keep_the_old(name, is_new):
    old = saga(name)
    return Code(saga(f"{name}/new") if is_new else old)


@change(safe=False, back=False)
def rename_a_saga(name, is_new):
    return Code(saga(f"{name}/new" if is_new else name))


# Contexts and events.


def context(**fields):
    return create_model("Context", __base__=Script, **fields)


@change(safe=True, back=True)
def add_a_field_with_a_default(name, is_new):
    return Code(saga(name, context=context(size=(int, 1)) if is_new else Script))


@change(safe=False, back=True)
def add_a_required_field(name, is_new):
    return Code(saga(name, context=context(size=int)), {"size": 1}) if is_new else Code(saga(name))


@change(safe=True, back=False)
def remove_a_field(name, is_new):
    return add_a_required_field(name, not is_new)


@change(safe=True, back=True)
def remove_a_field_that_has_a_default(name, is_new):
    return add_a_field_with_a_default(name, not is_new)


class Migrating(Script):
    size: int

    @model_validator(mode="before")
    @classmethod
    def accept_the_old_form(cls, data):
        data = dict(data)
        size = data.pop("amount", data.get("size"))
        return {**data, "size": 2 if size == "large" else size}


@change(safe=True, back=False)
def rename_a_field_with_a_validator(name, is_new):
    return Code(saga(name, context=Migrating if is_new else context(amount=int)), {"amount": 1})


@change(safe=False, back=False)
def rename_a_field(name, is_new):
    field = "size" if is_new else "amount"
    return Code(saga(name, context=context(**{field: int})), {field: 1})


@change(safe=True, back=False)
def change_a_type_with_a_validator(name, is_new):
    return Code(saga(name, context=Migrating if is_new else context(size=str)), {"size": "large"})


@change(safe=False, back=False)
def change_a_type(name, is_new):
    return Code(saga(name, context=context(size=int if is_new else str)), {"size": 2 if is_new else "large"})


def waiting_for(name, event):
    class Waits(WaitFor[Script, type(event)]):
        pass

    return Code(saga(name, wait=Waits()), event=event)


class Gone(Event):
    by: str = ""


class GoneAsBefore(Gone):
    event_name = "lab.Go"


class GoFurther(Go):
    event_name = "lab.Go"
    miles: int


@change(safe=True, back=True)
def rename_an_event_and_keep_its_name(name, is_new):
    return waiting_for(name, GoneAsBefore() if is_new else Go())


@change(safe=False, back=False)
def rename_an_event(name, is_new):
    return waiting_for(name, Gone() if is_new else Go())


@change(safe=False, back=True)
def add_a_required_field_to_an_event(name, is_new):
    return waiting_for(name, GoFurther(miles=1) if is_new else Go())


# Groups and If.


def always(ctx):
    return True


def child(name, *child_steps, context=Item):
    return declare(*child_steps or steps("R"), name=f"{name}/child", context=context)


@change(safe=True, back=False)
def add_a_branch_an_arm_and_a_group(name, is_new):
    group, choice = (
        Parallel(*steps("BCX" if is_new else "BC")),
        If(always, then=steps("D"), otherwise=steps("Y" * is_new)),
    )
    return Code(saga(name, after=[group, choice, *([Sub(child(name))] if is_new else [])]))


@change(safe=True, back=True)
def move_steps_and_change_options(name, is_new):
    each = Each(child(name), 2, concurrency=1 + is_new, tolerate_failures=is_new)
    inside, outside = ("BD", "C") if is_new else ("BC", "D")
    return Code(saga(name, after=[Parallel(*steps(inside)), Undoable(outside, optional=is_new), each]))


@change(safe=True, back=True)
def retire_a_step_of_a_branch_and_of_an_arm(name, is_new):
    after = [Parallel(steps("B" if is_new else "BC"), steps("D")), If(always, then=steps("E" if is_new else "EF"))]
    return Code(saga(name, after=after, retired_steps=steps("CF" * is_new)))


@change(safe=False, back=True)
def delete_a_step_of_a_branch(name, is_new):
    return Code(saga(name, [Parallel(steps("B" if is_new else "BC"), steps("D"))]))


@change(safe=False, back=True)
def delete_a_step_of_an_arm(name, is_new):
    return Code(saga(name, after=[If(always, then=steps("E" if is_new else "EF"))]))


@change(safe=True, back=True)
def delete_a_step_of_the_arm_that_was_not_taken(name, is_new):
    choice = If(always, then=[Await()], otherwise=steps("E" if is_new else "EF"))
    return Code(saga(name, wait=choice))


def groups():
    return [Parallel(*steps("BC")), If(always, then=steps("D"))]


@change(safe=True, back=True)
def retire_a_parallel_and_an_if(name, is_new):
    return Code(saga(name, after=steps("BCD"), retired_steps=groups()) if is_new else saga(name, after=groups()))


@change(safe=False, back=True)
def delete_a_parallel_and_keep_its_steps(name, is_new):
    return Code(saga(name, after=steps("BC") if is_new else groups()[:1]))


@change(safe=False, back=True)
def delete_an_if_and_keep_its_steps(name, is_new):
    return Code(saga(name, after=steps("D") if is_new else groups()[1:]))


@change(safe=True, back=True)
def retire_a_sub_saga_and_a_for_each(name, is_new):
    both = [Sub(kind := child(name)), Each(kind, 2)]
    return Code(saga(name, retired_steps=both) if is_new else saga(name, [*steps("A"), *both]))


@change(safe=False, back=True)
def delete_a_for_each(name, is_new):
    return Code(saga(name, steps("A") + ([] if is_new else [Each(child(name), 2)])))


@change(safe=False, back=True)
def delete_a_step_of_a_completed_child(name, is_new):
    return Code(saga(name, [Sub(child(name, *steps("R" if is_new else "RS")))]))


@change(safe=False, back=True)
def delete_a_step_of_a_child_that_is_to_be_cleaned_up(name, is_new):
    scaffold = Sub(child(name, *steps("R" if is_new else "RS")), always_undo=True)
    return Code(declare(scaffold, Undoable("A", irreversible=True), Await(), name=name))


class Parcel(Script):
    weight: int = 1


class Letter(Script):
    pages: int = 1


def sending(name, model, field, step_name="Send"):
    """A `SubSaga` whose child waits, and whose `collect` reads a field that only that kind of child has."""

    class Send(SubSaga[Script, model]):
        saga = declare(Await(), name=f"{name}/{model.__name__}", context=model)

        def context_for(self, ctx):
            return model()

        def key_for(self, ctx, child):
            return ctx.saga.key

        def collect(self, ctx, child):
            ctx.done.append(str(getattr(child, field)))

    return Send(name=step_name)


@change(safe=True, back=False)
def replace_a_sub_saga_under_a_new_name(name, is_new):
    old = sending(name, Parcel, "weight")
    step = sending(name, Letter, "pages", "Post") if is_new else old
    return Code(saga(name, wait=step, retired_steps=[old] * is_new), listener=step.saga)


@change(safe=False, back=False)
def change_the_saga_of_a_sub_saga(name, is_new):
    step = [sending(name, Parcel, "weight"), sending(name, Letter, "pages")][is_new]
    return Code(saga(name, wait=step), listener=step.saga)


@change(safe=True, back=False)
def turn_a_step_into_a_group_with_a_new_name(name, is_new):
    after = [Sub(child(name), "Group")] if is_new else steps("B")
    return Code(saga(name, after=after, retired_steps=steps("B" * is_new)))


@change(safe=False, back=False)
def turn_a_step_into_a_group(name, is_new):
    return Code(saga(name, after=[Sub(child(name), "B")] if is_new else steps("B")))


@change(safe=False, back=False)
def turn_a_group_into_another_kind(name, is_new):
    return Code(saga(name, after=[Each(child(name), 1, "B") if is_new else Sub(child(name), "B")]))


# State machines.


def machine(saga_type, first=None, middle=("MIDDLE", "middle"), more=lambda phase: [], commit=False, **attributes):
    phase = enum.Enum("Phase", [("FIRST", "first"), middle, ("LAST", "last")])
    waiting = phase[middle[0]]
    transitions = [
        Transition(phase.FIRST, after=0, to=waiting, step=first or Undoable("A"), commit=commit),
        Transition(waiting, on=Go, to=phase.LAST, step=Undoable("Z")),
        *more(phase),
    ]

    class Base(StateMachine[Script]):
        pass

    graph = {"phases": phase, "initial": phase.FIRST, "final": phase.LAST, "transitions": transitions}
    return Code(type("Machine", (Base,), {"name": saga_type, **graph, **attributes}))


@change(safe=True, back=True)
def add_a_transition(name, is_new):
    return machine(name, more=lambda phase: [Transition(phase.MIDDLE, on=Gone, to=phase.LAST)] * is_new)


@change(safe=True, back=True)
def rename_a_phase_and_keep_its_value(name, is_new):
    return machine(name, middle=("WAITING" if is_new else "MIDDLE", "middle"))


@change(safe=False, back=False)
def change_the_value_of_a_phase(name, is_new):
    return machine(name, middle=("MIDDLE", "waiting" if is_new else "middle"))


@change(safe=False, back=False)
def rename_a_phase_whose_value_is_no_text(name, is_new):
    return machine(name, middle=("WAITING" if is_new else "MIDDLE", 2))


@change(safe=True, back=False)
def retire_the_step_of_a_transition(name, is_new):
    return machine(name, Undoable("X"), retired_steps=steps("A")) if is_new else machine(name)


@change(safe=False, back=False)
def replace_the_step_of_a_transition(name, is_new):
    return machine(name, Undoable("X" if is_new else "A"))


@change(safe=True, back=True)
def replace_a_step_that_is_committed(name, is_new):
    return machine(name, Undoable("X" if is_new else "A"), commit=True)


@change(safe=True, back=True)
def delete_a_step_of_a_committed_child(name, is_new):
    return machine(name, Sub(child(name, *steps("R" if is_new else "RS"))), commit=True)


# Gates and locks.


@change(safe=True, back=True)
def change_the_limits_of_a_gate(name, is_new):
    return Code(saga(name, after=[Undoable("B", gate=Gate(name, concurrency=1 + is_new))]))


@change(safe=True, back=True)
def remove_a_gate_at_which_sagas_wait(name, is_new):
    gate = None if is_new else Gate(name, concurrency=1)
    return Code(saga(name, [Undoable("A", gate=gate)]), paused=gate)


@change(safe=True, back=True)
def add_locks(name, is_new):
    return Code(saga(name, **({"locks": lambda self, ctx: [name]} if is_new else {})))


if os.environ.get("LAB_DEPLOYED"):
    for each in CHANGES:
        deploy(each, each, is_new=True)
        deploy(each, f"{each}.back", is_new=False)
