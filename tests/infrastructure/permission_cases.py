"""A Redis user who may do what RQ needs can run sagas, and one who may not is told."""

import django_rq
import pytest

from tests.infrastructure.site import all_workers
from tests.lab import journal
from tests.lab.sagas import Go, Plain, Waits
from tests.support.sagas import ended, fresh
from tests.support.waiting import eventually

RQ_COMMANDS = (
    "+blmove +blpop +del +exec +exists +expire +hget +hgetall +hincrby +hincrbyfloat +hset +info +lrange +lrem +multi "
    "+persist +publish +rpush +sadd +set +smembers +srem +subscribe +unsubscribe +unwatch +watch +xadd +zadd +zrange "
    "+zrangebyscore +zrem +zremrangebyscore"
)
RULES = {
    "no scripts": "~* &* +@all -@scripting",
    "only RQ's keys": "~rq:* &rq:* +@all",
    "only RQ's commands": f"~rq:* &rq:* {RQ_COMMANDS}",
}


@pytest.fixture
def permit(cluster, settings):
    """This process and the cluster's become a user with these rules."""

    def permit(rules):
        cluster.redis.execute_command("ACL", "SETUSER", "shop", "reset", "on", ">dummy", *rules.split())
        url = cluster.environment["LAB_REDIS_URL"] = cluster.valkey.url.replace("//", "//shop:dummy@")
        settings.RQ_QUEUES = {name: {"URL": url} for name in settings.RQ_QUEUES}

    return permit


@all_workers
@pytest.mark.parametrize("rules", RULES)
def test_what_is_enough_for_rq_is_enough_for_sagas(cluster, site, permit, rules, worker):
    permit(RULES[rules])
    cluster.settings["SWEEP_INTERVAL"] = 3600  # So that only wake-ups bring work.
    site.worker(worker)
    django_rq.get_queue().enqueue(journal.note, "job", "ran")
    journal.reached("job", "ran")
    saga = Waits.start({}, key="k")
    eventually(lambda: fresh(saga).state == "waiting", timeout=15)
    Waits.send("k", Go())
    assert ended(saga).state == "completed"
    health = site.sagas("health")
    assert health.returncode == 0, health.stderr
    assert "Could not" not in cluster.log.read_text()


@pytest.mark.parametrize("verb", ["sweep", "health"])
@pytest.mark.parametrize("refused", ["-@write", "-rpush -lpush"])
def test_a_refused_wake_up_is_reported(cluster, site, permit, refused, verb):
    cluster.settings.update(LEASE=3600, SWEEP_INTERVAL=3600)  # So that waiting is no reason to fail.
    permit(f"~* &* +@all {refused}")
    Plain.start({})
    result = site.sagas(verb)
    assert result.returncode == 1, result.stdout
    assert "permission" in result.stderr.lower()
    assert "Traceback" not in result.stderr
    permit("~* &* +@all")
    assert site.sagas(verb).returncode == 0
