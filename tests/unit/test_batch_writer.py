import threading
from types import SimpleNamespace

from django.db import ProgrammingError

from sagas.engine.progress import Progress
from sagas.engine.update import ProgressUpdate
from sagas.models.checkpoint import Checkpoint
from sagas.runtime.worker import batch_writer


def test_a_lasting_error_in_its_own_work_keeps_no_checkpoint_waiting(monkeypatch):
    def refresh():
        raise ProgrammingError("permission denied for table sagas_barrier")

    direct = SimpleNamespace(call=lambda function: function(), close=lambda: None)
    monkeypatch.setattr(batch_writer, "WriterConnection", lambda: None)
    monkeypatch.setattr(batch_writer, "DirectWriter", lambda connection: direct)
    monkeypatch.setattr(batch_writer, "paused_types", SimpleNamespace(refresh=refresh, is_stale=lambda share: True))
    monkeypatch.setattr(batch_writer.store, "write_many", lambda writes: [True] * len(writes))
    writer, answers = batch_writer.BatchWriter(None, lambda: None), []
    fetcher = SimpleNamespace(wait_time=lambda: 1000)
    checkpoint = Checkpoint(ProgressUpdate(Progress(), None), {})
    asker = threading.Thread(target=lambda: answers.append(writer.write(None, Progress(), checkpoint)), daemon=True)
    asker.start()
    (thread := threading.Thread(target=writer.run, args=[fetcher], daemon=True)).start()
    asker.join(10)
    writer.close()
    thread.join(10)
    assert answers == [True]
