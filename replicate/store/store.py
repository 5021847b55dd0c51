"""The store as its users see it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack

from replicate.arrays import Variables
from replicate.errors import InputError
from replicate.store.exports import datasets
from replicate.store.files.folder import Folder, writing_to
from replicate.store.records import RunInfo, RunSpec
from replicate.store.sql import queries
from replicate.store.sql.database import create_database, has_database
from replicate.store.sql.filters import Filters, Span
from replicate.store.sql.reader import Reader
from replicate.store.sql.writer import RunWriter
from replicate.store.values import plain, run_key

if TYPE_CHECKING:
    from xarray import Dataset


class Store(Reader):
    """A folder of results. Get one from `replicate.open_store` or `replicate.Study.store`.

    It keeps no file open, and threads may share it. Only ``Store.create(path)`` gives one that
    can be written.

    The methods that return records take these filters by keyword, where their records have them.
    Records come ordered by run, iteration, n, mu, the other parameters and branch.

    Other Parameters
    ----------------
    problem, method, branch, kind, status
        A name to match.
    run
        A run, or its number.
    mu
        A value, or a pair of ends, which are included.
    at
        The same for any parameters by name, as in ``{"width": 2}``.
    iteration, n
        An iteration of a greedy algorithm, and a size of its model.
    finished
        Whether the run has finished.
    """

    _writable = False

    @staticmethod
    def exists(path: str | os.PathLike[str]) -> bool:
        """Whether the folder holds a store's database."""
        return has_database(Path(path).expanduser())

    @classmethod
    def create(cls, path: str | os.PathLike[str]) -> Self:
        """Open a store for writing, making it if the folder is missing or empty.

        One of an older format is upgraded.
        """
        folder = Folder(Path(path).expanduser())
        if folder.is_vacant():
            create_database(folder)
        store = cls(path)
        if store.shipped:
            raise InputError(
                f"{store.path} is a shipped record, which is never written to. "
                "Choose another folder with --store."
            )
        # Find out now, not after the first long solve, whether the store can be written.
        with writing_to(store.path), folder.lock("store"):
            pass  # Holding it through a wait for the database would make others wait in silence.
        store.database.prepare_to_write()
        store._writable = True
        return store

    @contextmanager
    def open_run(
        self,
        spec: RunSpec,
        geometry: Variables,
        notify: Callable[[str], object] = lambda message: None,
        seed: int | None = None,
    ) -> Iterator[RunWriter]:
        """Start or resume a run. If someone else has it open, `notify` once and wait.

        `seed` goes into the provenance; by default it is the setting of that name.
        """
        from filelock import Timeout

        if not self._writable:
            raise InputError(f"{self.path} is open for reading. Use Store.create to write.")
        with writing_to(self.path):
            lock = self.folder.lock(run_key(spec))
            try:
                lock.acquire(blocking=False)
            except Timeout:
                notify(f"Waiting for another command's {spec.kind} run of {spec.problem}.")
                lock.acquire()
        try:
            yield RunWriter(
                self, spec, geometry, spec.settings.get("seed") if seed is None else seed
            )
        finally:
            lock.release()

    def query(self, table: str, **filters: Unpack[Filters]) -> Iterator[dict[str, Any]]:
        """Stream the rows that the command ``query`` prints.

        Parameters
        ----------
        table
            ``problems``, ``runs``, ``branches``, or a view such as ``solves``.
        **filters
            See `Store`.

        Returns
        -------
        iterator of dict
            Plain values that JSON can hold, fetched a run at a time.
        """
        return map(plain, queries.query(self, table, filters))

    def branch(
        self,
        problem: str,
        branch: str,
        run: RunInfo | int | None = None,
        fields: bool = False,
        mu: Span | None = None,
        at: Mapping[str, Span] | None = None,
    ) -> Dataset:
        """The converged solutions of one branch.

        Parameters
        ----------
        problem, branch
            Their names.
        run
            By default the finished full-order run with the most points on the branch.
        fields
            Whether to load the fields and the geometry, beside the outputs.
        mu, at
            Filters; see `Store`.

        Returns
        -------
        xarray.Dataset
            Over mu, or over the one parameter that varies.
        """
        filters = {"problem": problem, "branch": branch, "run": run, "mu": mu, "at": at}
        return datasets.branch(self, filters, fields)

    def solution(
        self,
        problem: str,
        mu: float,
        branch: str,
        run: RunInfo | int | None = None,
        iteration: int | None = None,
        at: Mapping[str, float] | None = None,
    ) -> Dataset:
        """One solution.

        Parameters
        ----------
        problem, mu, branch
            Which one.
        run
            By default the newest finished run that has its fields. Full-order runs come first.
        iteration, at
            Filters; see `Store`.

        Returns
        -------
        xarray.Dataset
            Its fields, outputs and geometry.
        """
        filters = {"problem": problem, "branch": branch, "run": run, "mu": mu, "at": at}
        return datasets.solution(self, filters | {"iteration": iteration})

    def basis(
        self,
        problem: str,
        method: str,
        iteration: int | None = None,
        run: RunInfo | int | None = None,
    ) -> Dataset:
        """The basis of a reduced model.

        Parameters
        ----------
        problem, method
            Their names.
        iteration
            Cut the basis to the size that it had after this iteration.
        run
            By default the newest finished one.

        Returns
        -------
        xarray.Dataset
            The functions along the dimension ``mode``, and the geometry.
        """
        return datasets.basis(self, problem, method, iteration, run)
