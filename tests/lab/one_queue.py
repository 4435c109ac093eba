"""For worker processes: the code after a deploy in which the last saga has left the queue "other"."""

from sagas.definition import registry

del registry.blueprints["lab.mixed"]
