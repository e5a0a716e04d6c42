"""PostgreSQL clusters of the tests' own, on free ports.

with cluster() as server:
    load(data_directory(folder, server.new_database()).path)

One is shared by a whole run, as the `postgres` fixture.
"""

import json
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from common.runtime.data_dir import DataDir
from tests.support.needs import missing
from tests.support.waiting import free_port

USER, PASSWORD = "amicus", "s3cret-word"
# Tests are small, and their data is thrown away.
SETTINGS = """
listen_addresses = '127.0.0.1'
unix_socket_directories = ''
fsync = off
shared_buffers = 32MB
"""
# The superuser is trusted. The product's own user is not one, and needs its password.
ACCESS = """
host all,replication postgres 127.0.0.1/32 trust
host all all 127.0.0.1/32 scram-sha-256
"""
_names = count(1)


def _programs():
    """The folder of PostgreSQL's programs, which Debian keeps off the path."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    found = shutil.which("initdb") or (debian and debian[-1])
    return Path(found).resolve().parent if found else missing("PostgreSQL is not installed")


class Cluster:
    def __init__(self, folder):
        self.data, self.port = folder / "data", free_port()
        self._owner = "postgres" if os.geteuid() == 0 else None  # it will not run as root
        if self._owner:
            shutil.chown(folder, self._owner)

    def url(self, database, password=PASSWORD):
        return f"postgresql://{USER}:{password}@127.0.0.1:{self.port}/{database}"

    def new_database(self, options=""):
        """Create an empty database, and return its URL."""
        name = f"catalogue_{next(_names)}"
        self.sql(f"CREATE DATABASE {name} OWNER {USER} {options}")
        return self.url(name)

    def sql(self, statement, url="/postgres"):
        """Run it as the superuser, in the database that `url` names."""
        import psycopg

        address = f"postgresql://postgres@127.0.0.1:{self.port}/{url.rpartition('/')[2]}"
        with psycopg.connect(address, autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def start(self):
        self.run("pg_ctl", "start", "-l", self.data / "log", "-o", f"-p {self.port}")

    def stop(self, mode="fast"):
        """`immediate` is a crash."""
        if (self.data / "postmaster.pid").exists():
            self.run("pg_ctl", "stop", "-m", mode)

    @contextmanager
    def stopped(self, mode="fast"):
        self.stop(mode)
        try:
            yield
        finally:
            self.start()

    @contextmanager
    def replica(self):
        with _temporary() as copy:
            source = "-h", "127.0.0.1", "-p", self.port, "-U", "postgres"
            copy.run("pg_basebackup", *source, "-R", "--checkpoint=fast", "--no-sync")
            copy.start()
            yield copy

    def run(self, program, *args):
        done = subprocess.run(
            [_programs() / program, "-D", self.data, *map(str, args)],
            user=self._owner,
            cwd=self.data.parent,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, f"{program} failed: {done.stderr}"


@contextmanager
def cluster(settings=SETTINGS):
    with _temporary() as server:
        # This locale does not sort by code point, so it exposes any missing COLLATE "C".
        locale = "--locale=C.UTF-8", "--locale-provider=icu", "--icu-locale=en"
        server.run("initdb", "-U", "postgres", "-E", "UTF8", *locale, "--no-sync")
        with (server.data / "postgresql.conf").open("a") as file:
            file.write(settings)
        (server.data / "pg_hba.conf").write_text(ACCESS)
        server.start()
        server.sql(f"CREATE USER {USER} PASSWORD '{PASSWORD}'")
        yield server


@contextmanager
def _temporary():
    with tempfile.TemporaryDirectory(prefix="amicus-postgres-") as folder:
        server = Cluster(Path(folder))
        try:
            yield server
        finally:
            server.stop("immediate")


def store_settings(url, *replicas):
    return f"[store]\nurl = {json.dumps(url)}\nreplicas = {json.dumps(replicas)}\n"


def data_directory(folder, url, *replicas, more=""):
    """Create a data directory whose store is this database."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "amicus.toml").write_text(store_settings(url, *replicas) + more)
    data_dir = DataDir(folder)
    data_dir.create()
    return data_dir
