"""Small trees, for worker processes that import this."""

from sagas import Parallel, Saga
from tests.lab import journal
from tests.lab.script import WORDS, Script
from tests.lab.trees import Each, Item, Undoable, act
from tests.support.waiting import eventually


def meet(ctx):
    """Two steps of one tree wait for each other."""
    place = f"{getattr(ctx, 'log', ctx.saga.key)} meetings"
    pairs = len(journal.calls(place)) // 2
    journal.note(place, ctx.saga.step)
    eventually(lambda: len(journal.calls(place)) // 2 > pairs, pause=0.001)


WORDS["meet"] = meet


class Forks(Each):
    def contexts_for(self, ctx):
        act(ctx, "fork")
        return super().contexts_for(ctx)

    def key_for(self, ctx, child):
        return f"{ctx.saga.key}/{child.number}"


class Leaf(Saga[Item]):
    name = "lab.leaf"
    steps = [Undoable("R")]


class Pair(Saga[Script]):
    name = "lab.pair"
    steps = [Undoable("A"), Forks(Leaf, count=2, concurrency=2), Undoable("Z")]


class Wide(Saga[Script]):
    name = "lab.wide"
    steps = [Undoable("A"), Forks(Leaf, count=30, concurrency=12), Undoable("Z")]


class Branches(Saga[Script]):
    name = "lab.branches"
    steps = [Undoable("A"), Parallel([Undoable("B"), Undoable("C")], [Undoable("D"), Undoable("E")]), Undoable("Z")]


class Tiny(Saga[Script]):
    name = "lab.tiny"
    steps = [Forks(Leaf, count=1)]
