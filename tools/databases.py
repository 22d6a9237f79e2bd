"""The benchmark's database workloads."""

import random
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from workloads import run

TRANSACTIONS = 1000
ROWS_PER_TRANSACTION = 100
AS_POSTGRES = ("setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups")


def insert_into_sqlite(path: Path) -> None:
    generator = random.Random(1)
    with closing(sqlite3.connect(path)) as database:
        database.executescript("""
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = NORMAL;
            CREATE TABLE events (id INTEGER PRIMARY KEY, key INTEGER, note TEXT);
            CREATE INDEX by_key ON events (key);
        """)
        for _ in range(TRANSACTIONS):
            keys = [generator.getrandbits(48) for _ in range(ROWS_PER_TRANSACTION)]
            with database:
                rows = [(key, f"event {key} came from host {key % 97} and was stored") for key in keys]
                database.executemany("INSERT INTO events (key, note) VALUES (?, ?)", rows)


def postgres_programs() -> Path:
    versions = sorted(Path("/usr/lib/postgresql").glob("*/bin/pgbench"))
    if not versions:
        raise SystemExit("the part `databases` needs Debian's package postgresql")
    return versions[-1].parent


@contextmanager
def postgres(data: Path) -> Iterator[Callable[[], None]]:
    """Runs a server with pgbench's tables, on a Unix socket alone. Gives the workload."""
    programs = postgres_programs()
    with tempfile.TemporaryDirectory() as sockets:

        def call(program: str, *arguments: str | Path) -> None:
            run(*AS_POSTGRES, programs / program, *arguments, cwd=Path(sockets))

        data.mkdir()
        run("chown", "postgres:", data, sockets)
        call("initdb", "--auth=trust", data)
        call("pg_ctl", "start", "-D", data, "-l", f"{sockets}/log", "-o", f"-c listen_addresses= -k {sockets}")
        try:
            call("pgbench", "-h", sockets, "--initialize", "--scale=10")
            call("psql", "-h", sockets, "-c", "CHECKPOINT")
            yield lambda: call("pgbench", "-h", sockets, "--client=4", "--transactions=1500")
        finally:
            call("pg_ctl", "stop", "-D", data, "--mode=fast")
