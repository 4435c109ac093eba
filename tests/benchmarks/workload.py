"""Steps that do nothing but write a field of the context."""

import time

from sagas import Saga, SagaContext, Step

RESULT = {"a": 1, "b": 1, "c": 1, "d": 1, "e": 1}


class Fields(SagaContext):
    a: int = 0
    b: int = 0
    c: int = 0
    d: int = 0
    e: int = 0


class Count(Step[Fields]):
    def __init__(self, index, pause=0):
        super().__init__(name=f"Step{index}")
        self.field, self.pause = "abcde"[index % 5], pause

    def execute(self, ctx):
        if self.pause:
            time.sleep(self.pause)
        setattr(ctx, self.field, getattr(ctx, self.field) + 1)


class Five(Saga[Fields]):
    name = "bench.five"
    steps = [Count(index) for index in range(5)]


class Slow(Saga[Fields]):
    name = "bench.slow"
    steps = [Count(index, 0.05) for index in range(5)]


class Fifty(Saga[Fields]):
    name = "bench.fifty"
    steps = [Count(index) for index in range(50)]


class FiveHundred(Saga[Fields]):
    name = "bench.five_hundred"
    steps = [Count(index) for index in range(500)]
