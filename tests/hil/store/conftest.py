import os
import shutil
import subprocess
import tempfile
import uuid
from pathlib import Path

import psycopg
import pytest

PASSWORD = "tiger-Lily9"


class Cluster:
    """A PostgreSQL of the tests' own, which listens on a socket in its folder and nowhere else."""

    password = PASSWORD

    def __init__(self, programs, folder):
        self._programs, self.folder = programs, folder
        self._user = {"user": "postgres", "group": "postgres"} if os.geteuid() == 0 else {}
        if self._user:
            shutil.chown(folder, **self._user)
        (folder / "password").write_text(PASSWORD)
        (folder / "password").chmod(0o644)
        self._run("initdb", "-U", "wbsn", "--pwfile=password", "-A", "password", "-N", "-E", "UTF8")
        with (folder / "data" / "postgresql.conf").open("a") as settings:
            settings.write(f"listen_addresses=''\nunix_socket_directories='{folder}'\n")
            settings.write("port=5432\nfsync=off\n")

    def start(self):
        self._run("pg_ctl", "start", "-w", "-t", "120", "-l", "log")

    def stop(self):
        """As in a crash: transactions are cut off, and the next start has to recover."""
        self._run("pg_ctl", "stop", "-w", "-m", "immediate")

    @property
    def running(self):
        return (self.folder / "data" / "postmaster.pid").exists()

    def url(self, database):
        return f"postgresql://wbsn:{PASSWORD}@/{database}?host={self.folder}&port=5432"

    def new_database(self):
        """A schema stands for it: each real one is 300 files to copy, and to remove at the end."""
        name = f"test_{uuid.uuid4().hex}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE SCHEMA {name}")
        return f"{self.url('postgres')}&options=-csearch_path%3D{name}"

    def _run(self, program, *arguments):
        done = subprocess.run(
            [self._programs / program, "-D", "data", *arguments],
            cwd=self.folder,
            env={"LC_ALL": "C", "PATH": os.defpath},
            capture_output=True,
            text=True,
            **self._user,
        )
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="session")
def cluster(lacking):
    if os.name != "posix":
        pytest.skip("needs Unix sockets")
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    if not found:
        lacking("PostgreSQL's server is not installed")
    # Not under pytest's folder, which only its owner may enter, and whose path is long.
    with tempfile.TemporaryDirectory(prefix="wbsn-pg-") as folder:
        made = Cluster(found[-1].parent, Path(folder))
        try:
            yield made
        finally:
            if made.running:
                made.stop()


@pytest.fixture
def server(cluster):
    if not cluster.running:
        cluster.start()
    return cluster


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path / 'shared.sqlite'}"
    return request.getfixturevalue("server").new_database()


@pytest.fixture(autouse=True)
def _no_database_of_the_user(monkeypatch):
    monkeypatch.delenv("WBSN_DB", raising=False)
