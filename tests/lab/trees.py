"""Groups whose children do as their parent's script says. A child's actions are named as in "undo R2"."""

from sagas import ForEach, Step, SubSaga
from tests.lab.script import Script, perform


class Item(Script):
    #: The key under which the whole tree keeps its journal.
    log: str = ""
    number: str = ""


def act(ctx, action):
    """As `perform`, but a child notes its calls with its root's."""
    result = perform(ctx, action + getattr(ctx, "number", ""), key=getattr(ctx, "log", None))
    if ctx.saga._row != ctx.saga.id:
        ctx.done.pop()  # Two branches that both added to it would be in conflict.
    return result


class Act(Step[Script]):
    def __init__(self, name, **options):
        super().__init__(name=name)
        vars(self).update(options)

    def execute(self, ctx):
        return act(ctx, self.name)


class Undoable(Act):
    def compensate(self, ctx):
        return act(ctx, f"undo {self.name}")


def item(ctx, number):
    return Item(script=ctx.script, log=getattr(ctx, "log", ctx.saga.key), number=getattr(ctx, "number", "") + number)


class Each(ForEach[Script, Item]):
    def __init__(self, saga, count=3, name="Each", **options):
        super().__init__(name=name)
        vars(self).update(options, saga=saga, count=count)

    def contexts_for(self, ctx):
        return (item(ctx, str(number)) for number in range(1, self.count + 1))

    def collect(self, ctx, children):
        ctx.done.extend(action for child in children for action in child.done)
        return perform(ctx, "collect", key=getattr(ctx, "log", None)) if "collect" in ctx.script else None


class Sub(SubSaga[Script, Item]):
    def __init__(self, saga, name="Sub", **options):
        super().__init__(name=name)
        vars(self).update(options, saga=saga)

    def context_for(self, ctx):
        return item(ctx, "")
