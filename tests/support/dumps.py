"""All that the test's database and its Valkey hold, as text."""

import os
import subprocess
import zlib
from contextlib import suppress

from django.db import connection

from tests.support.servers import find_program


def dump_database():
    """The database's own program makes the dump, so it shows only what has been committed."""
    if connection.vendor == "sqlite":
        connection.ensure_connection()
        return "\n".join(connection.connection.iterdump())
    name, host, port, user, password = (
        str(connection.settings_dict[key]) for key in ("NAME", "HOST", "PORT", "USER", "PASSWORD")
    )
    if connection.vendor == "postgresql":
        command = [find_program("pg_dump"), "-h", host, "-p", port, "-U", user, name]
    else:
        command = [find_program("mariadb-dump"), "--no-defaults", "-h", host, "-P", port, "-u", user, name]
    environment = {**os.environ, "PGPASSWORD": password, "MYSQL_PWD": password}
    return subprocess.check_output(command, env=environment).decode(errors="replace")


def dump_redis(redis):
    """Each value is read by its type, because both DUMP and RQ compress."""
    readers = {
        b"string": lambda key: [redis.get(key)],
        b"list": lambda key: redis.lrange(key, 0, -1),
        b"set": redis.smembers,
        b"zset": lambda key: redis.zrange(key, 0, -1),
        b"hash": lambda key: [part for item in redis.hgetall(key).items() for part in item],
        b"stream": lambda key: [part for _, entry in redis.xrange(key) for part in entry.values()],
        b"none": lambda key: [],
    }
    parts = [part or b"" for key in redis.scan_iter() for part in (key, *readers[redis.type(key)](key))]
    for part in list(parts):
        with suppress(zlib.error):
            parts.append(zlib.decompress(part))
    return b"\n".join(parts).decode(errors="replace")
