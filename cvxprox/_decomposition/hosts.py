"""Where blocks live: in this process, in a pool's processes or on a Dask cluster.

A block is built by the first message that finds it missing, so a lost worker needs no other remedy
than to send its messages elsewhere.
"""

from __future__ import annotations

import heapq
import os
import pickle
import threading
import time
import uuid
import warnings
import weakref
from collections import Counter, UserDict, defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from typing import Any

from .._errors import ModelError, portable
from .block import Block, Resident

Message = tuple[Any, ...]  # the name of a method of `Resident`, and its arguments
Batch = Mapping[int, tuple[Any, Message]]  # by the block's number: its key and its message

_POLL = 0.5  # seconds between looks for a lost worker
_PATIENCE = 10.0  # seconds in which a process of a pool has to turn up
_LOSSES = 5

_residents: dict[str, dict[int, Resident]] = defaultdict(dict)
_served: dict[str, int] = {}
_lock = threading.Lock()


def _answers(residents: dict[int, Resident], build: Any, batch: Batch) -> dict[int, Any]:
    """`build` may be pickled. An answer may be the error that the block raised."""
    answers: dict[int, Any] = {}
    for number, (key, (method, *arguments)) in batch.items():
        try:
            if number not in residents:
                build = pickle.loads(build) if isinstance(build, bytes) else build
                if not isinstance(block := build(key), Block):
                    raise ModelError(f"the builder must return a cvxprox.Block, not {block!r}.")
                residents[number] = Resident(block)
            answers[number] = getattr(residents[number], method)(*arguments)
        except Exception as error:  # the user's code may raise anything
            answers[number] = error
    return answers


def _serve(token: str, build: bytes, batch: Batch) -> dict[int, Any]:
    answers = _answers(_residents[token], build, batch).items()
    return {k: portable(a) if isinstance(a, Exception) else a for k, a in answers}


def _serve_own(
    token: str, build: bytes, batches: Mapping[int | None, Batch], call: int
) -> tuple[int, dict[int, Any]]:
    """A pool gives a task to any process, so each takes the batch that is meant for it, once."""
    with _lock:
        is_new, _served[token] = _served.get(token) != call, call
    batch = batches.get(None) or batches.get(os.getpid(), {}) if is_new or None in batches else {}
    if not batch:
        time.sleep(1e-3)  # so that another process takes the next task
    return os.getpid(), _serve(token, build, batch)


def _forget(token: str) -> None:
    _residents.pop(token, None)


class Hosts:
    """This process."""

    def __init__(self, build: Callable[[Any], Block], keys: Sequence[Any], executor: Any) -> None:
        self.executor, self._build, self._keys = executor, build, keys
        self._residents: dict[int, Resident] = {}

    def ask(self, messages: Mapping[int, Message]) -> dict[int, Any]:
        answers = self._ask({k: (self._keys[k], message) for k, message in messages.items()})
        for number, answer in sorted(answers.items(), key=lambda pair: pair[0]):
            if isinstance(answer, ModelError):
                raise ModelError(f"In the block {self._keys[number]!r}: {answer}") from answer
            if isinstance(answer, Exception):
                answer.add_note(f"In the block {self._keys[number]!r}.")
                raise answer
        return answers

    def _ask(self, batch: Batch) -> dict[int, Any]:
        return _answers(self._residents, self._build, batch)


class _Remote(Hosts):
    def __init__(self, build: Callable[[Any], Block], keys: Sequence[Any], executor: Any) -> None:
        import cloudpickle

        super().__init__(build, keys, executor)
        try:
            self._parcel = cloudpickle.dumps(build)
        except (pickle.PicklingError, TypeError) as error:
            raise ModelError(f"The builder cannot be sent to workers ({error}).") from error
        self._token = uuid.uuid4().hex
        self._homes: dict[int, Any] = {}

    def _by_home(self, batch: Batch) -> dict[Any, dict[int, Any]]:
        batches: dict[Any, dict[int, Any]] = defaultdict(dict)
        for number, entry in batch.items():
            batches[self._homes.get(number)][number] = entry
        return dict(batches)


class _Pool(_Remote):
    _calls = 0
    _is_broken = False

    def _ask(self, batch: Batch) -> dict[int, Any]:
        if not self._is_broken:
            try:
                return self._ask_pool(dict(batch))
            except BrokenExecutor as error:
                self._is_broken = True
                message = f"The pool is broken ({error!r}). Its blocks are built in this process."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        return super()._ask(batch)

    def _ask_pool(self, left: dict[int, Any]) -> dict[int, Any]:
        answers: dict[int, Any] = {}
        heard = time.monotonic()
        while left:
            self._calls += 1
            batches = self._by_home(left)
            if new := list(batches.pop(None, {}).items()):
                count = getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1
                tasks: list[Any] = [
                    {None: dict(new[k::count])} for k in range(min(count, len(new)))
                ]
            else:
                tasks = [batches] * len(set(self._homes.values()))
            submit, common = self.executor.submit, (self._token, self._parcel)
            for future in [submit(_serve_own, *common, task, self._calls) for task in tasks]:
                process, found = future.result()
                for number in found:
                    self._homes[number], heard = process, time.monotonic()
                    del left[number]
                answers |= found
            if time.monotonic() - heard > _PATIENCE:
                self._homes = {k: home for k, home in self._homes.items() if k not in left}
        return answers


class _Cluster(_Remote):
    def __init__(self, build: Callable[[Any], Block], keys: Sequence[Any], executor: Any) -> None:
        super().__init__(build, keys, executor)
        weakref.finalize(self, _release, weakref.ref(executor), self._token).atexit = False

    def _ask(self, batch: Batch) -> dict[int, Any]:
        answers: dict[int, Any] = {}
        for _ in range(_LOSSES):
            left = {number: entry for number, entry in batch.items() if number not in answers}
            self._settle(left)
            futures = {
                home: self.executor.submit(
                    _serve, self._token, self._parcel, _Opaque(own), workers=[home], pure=False
                )
                for home, own in self._by_home(left).items()
            }
            try:
                for home, future in futures.items():
                    answers |= self._awaited(home, future)
            finally:
                self.executor.cancel([future for future in futures.values() if not future.done()])
            if len(answers) == len(batch):
                return answers
        raise RuntimeError(
            f"Workers were lost {_LOSSES} times in one round. A block may kill them."
        )

    def _settle(self, batch: Batch) -> None:
        """Gives each block that has no living worker to the one that has the fewest."""
        if not (workers := sorted(self.executor.nthreads())):
            self.executor.wait_for_workers(1)
            workers = sorted(self.executor.nthreads())
        loads = Counter(dict.fromkeys(workers, 0))
        loads.update(home for home in self._homes.values() if home in loads)
        queue = sorted((load, home) for home, load in loads.items())
        for number in (k for k in batch if self._homes.get(k) not in loads):
            load, self._homes[number] = queue[0]
            heapq.heapreplace(queue, (load + 1, queue[0][1]))

    def _awaited(self, home: str, future: Any) -> dict[int, Any]:
        while True:
            try:
                return future.result(timeout=_POLL)
            except TimeoutError:
                if home not in self.executor.nthreads():
                    return {}
            except Exception:  # Dask has several ways to report a dead worker
                if home in self.executor.nthreads():
                    raise
                return {}


class _Opaque(UserDict[int, Any]):
    """Dask would search a plain dict for tasks, and take a message for one."""


def _release(client: Callable[[], Any], token: str) -> None:
    with suppress(Exception):  # the cluster may be gone
        if client().status == "running":
            threading.Thread(target=_quietly, args=(client(), token), daemon=True).start()


def _quietly(client: Any, token: str) -> None:
    with suppress(Exception):
        client.run(_forget, token)


def hosts_on(build: Callable[[Any], Block], keys: Sequence[Any], executor: Any) -> Hosts:
    if executor is None:
        return Hosts(build, keys, None)
    if not callable(getattr(executor, "submit", None)):
        raise ModelError(
            f"`executor` must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
        )
    return (_Cluster if hasattr(executor, "nthreads") else _Pool)(build, keys, executor)
