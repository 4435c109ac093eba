import threading
from types import SimpleNamespace

from django.db import ProgrammingError

from sagas.runtime.working import coordinator


def test_a_lasting_error_in_its_own_work_keeps_no_checkpoint_waiting(monkeypatch):
    def refresh():
        raise ProgrammingError("permission denied for table sagas_barrier")

    monkeypatch.setattr(coordinator, "DedicatedBooks", lambda: SimpleNamespace(call=lambda f: f(), close=lambda: None))
    monkeypatch.setattr(coordinator, "pauses", SimpleNamespace(refresh=refresh, is_stale=lambda life: True, LIFE=1))
    monkeypatch.setattr(coordinator.store, "write_many", lambda writes: [True] * len(writes))
    books, answers = coordinator.Coordinator(None, lambda: None), []
    intake, change = SimpleNamespace(wait_time=lambda: 1000), SimpleNamespace(columns={})
    asker = threading.Thread(target=lambda: answers.append(books.write(None, change)), daemon=True)
    asker.start()
    (thread := threading.Thread(target=books.run, args=[intake], daemon=True)).start()
    asker.join(10)
    books.close()
    thread.join(10)
    assert answers == [True]
