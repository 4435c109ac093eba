"""A provider with no idempotency keys, and a step that asks it. Its ledger lives in memory."""

from sagas import Result, Retry, SagaContext, Step


class Order(SagaContext):
    email: str = ""
    payment: str = ""


class Provider:
    def __init__(self):
        self.charges, self.refunds, self.calls = [], [], []
        #: What the next calls of each method do, in turn. Afterwards they work.
        self.script = {"execute": [], "compensate": [], "verify_execute": [], "verify_compensate": []}

    def will(self, **script):
        for method, turns in script.items():
            self.script[method] += turns if isinstance(turns, list) else turns.split()

    def turn(self, method):
        self.calls.append(method)
        return self.script[method].pop(0) if self.script[method] else "work"

    def standing(self, key=None):
        return sum(key in (None, each) for each in self.charges) - sum(key in (None, each) for each, _ in self.refunds)

    def bounce(self):
        self.refunds.pop()


class Pay(Step[Order]):
    retry = compensation_retry = Retry(attempts=3, delay=1, jitter=False)

    def __init__(self, provider, name="Pay", **options):
        super().__init__(name=name)
        self.provider = provider
        vars(self).update(options)

    def _call(self, method, effect):
        turn = self.provider.turn(method)
        if callable(turn):
            return turn()
        if turn in ("work", "lose_reply"):
            effect()
        if turn in ("lose_reply", "lose_request"):
            raise ConnectionResetError("reset by peer")
        return {"refuse": Result.failure("Declined."), "pending": Result.pending(delay=600)}.get(turn)

    def _answer(self, method, truth):
        turn = self.provider.turn(method)
        if turn == "raise":
            raise ConnectionResetError("The search is down.")
        return truth() if turn == "work" else turn() if callable(turn) else turn

    def execute(self, ctx):
        return self._call("execute", lambda: self.provider.charges.append(ctx.saga.execute_key))

    def compensate(self, ctx):
        def refund():
            if self.provider.standing(ctx.saga.execute_key):
                self.provider.refunds.append((ctx.saga.execute_key, ctx.saga.idempotency_key))

        return self._call("compensate", refund)

    def verify_execute(self, ctx):
        ctx.payment = "found"
        return self._answer("verify_execute", lambda: self.provider.standing(ctx.saga.execute_key) > 0)

    def verify_compensate(self, ctx):
        return self._answer("verify_compensate", lambda: not self.provider.standing(ctx.saga.execute_key))


class Refuses(Step[Order]):
    def execute(self, ctx):
        return Result.failure("No courier.")
