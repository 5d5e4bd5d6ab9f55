"""Where blocks live: in this process, in a pool's processes or on a Dask cluster.

A block is built by the first message that reaches its home, so a lost worker needs no other remedy
than to give its blocks new homes.
"""

from __future__ import annotations

import heapq
import itertools
import os
import pickle
import platform
import threading
import time
import uuid
import warnings
import weakref
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .. import _cvxpy
from .._errors import ModelError, portable
from .._linalg.budget import check_time
from .block import Block
from .resident import Resident

Message = tuple[Any, ...]  # the name of a method of `Resident`, and its arguments
Answers = dict[int, Any]  # by the block's number; one may be the error that the block raised

_POLL = 0.5  # seconds between looks for a lost worker
_PATIENCE = 10.0  # seconds in which a process of a pool has to turn up
_PAUSE = 2e-3  # seconds for which a process with nothing to do leaves the queue to the others
_LOSSES = 5


@dataclass(frozen=True)
class _Batch:
    """For one home. Only blocks that are new there have their `keys` sent, and the builder."""

    messages: Mapping[int, Message]
    keys: Mapping[int, Any]
    build: Any
    first_id: int = 0  # of CVXPY's that no object in the builder has


class _Home:
    """The blocks of one model in one place."""

    def __init__(self) -> None:
        self._residents: dict[int, Resident] = {}
        self._lock = threading.Lock()  # an interrupted round may still be running

    def answer(self, batch: _Batch) -> Answers:
        """Leaves out the blocks that it neither has nor can build."""
        answers: Answers = {}
        with self._lock:
            try:
                for number, key in batch.keys.items():
                    if number not in self._residents:
                        self._residents[number] = Resident(_built(batch.build, key))
                for number, (method, *arguments) in batch.messages.items():
                    if resident := self._residents.get(number):
                        answers[number] = getattr(resident, method)(*arguments)
            except Exception as error:  # the user's code may raise anything
                answers[number] = error
        return answers


def _built(build: Callable[[Any], Block], key: Any) -> Block:
    if not isinstance(block := build(key), Block):
        raise ModelError(f"The builder must return a cvxprox.Block, not {block!r}.")
    return block


class Hosts:
    """This process. `rounds` numbers those of every solve."""

    def __init__(self, build: Callable[[Any], Block], keys: Sequence[Any], executor: Any) -> None:
        self.executor, self._build, self._keys = executor, build, keys
        self.rounds, self._here = itertools.count(), _Home()

    def ask(self, messages: Mapping[int, Message]) -> Answers:
        answers = self._ask(messages)
        if failed := [k for k, answer in answers.items() if isinstance(answer, Exception)]:
            error, key = answers[min(failed)], self._keys[min(failed)]
            if isinstance(error, ModelError):
                raise ModelError(f"In the block {key!r}: {error}") from error
            error.add_note(f"In the block {key!r}.")
            raise error
        return answers

    def _ask(self, messages: Mapping[int, Message]) -> Answers:
        keys = {number: self._keys[number] for number in messages}
        return self._here.answer(_Batch(messages, keys, self._build))


_homes: dict[Any, _Home] = defaultdict(_Home)  # of a worker, by the model's token and the address


def _serve(token: str, address: Any, parcel: bytes) -> Answers:
    batch = pickle.loads(parcel)
    _cvxpy.reserve_ids(batch.first_id)
    answers = _homes[token, address].answer(batch)
    return {k: portable(a) if isinstance(a, Exception) else a for k, a in answers.items()}


def _forget(token: str) -> None:
    for key in [key for key in list(_homes) if key[0] == token]:
        _homes.pop(key, None)
    time.sleep(_PAUSE)


class _Remote(Hosts):
    """A subclass lists the addresses of its workers, and delivers parcels to them."""

    def __init__(self, build: Callable[[Any], Block], keys: Sequence[Any], executor: Any) -> None:
        super().__init__(build, keys, executor)
        self._token = uuid.uuid4().hex
        self._addresses: dict[int, Any] = {}
        self._settled: set[int] = set()  # the blocks that have answered from their address
        finish = weakref.finalize(self, _in_background, self._release, executor, self._token)
        finish.atexit = False

    def _workers(self) -> list[Any]:
        raise NotImplementedError

    def _deliver(self, parcels: Mapping[Any, bytes]) -> Answers:
        """Without the answers of workers that are lost."""
        raise NotImplementedError

    @staticmethod
    def _release(executor: Any, token: str) -> None:
        raise NotImplementedError

    def _ask(self, messages: Mapping[int, Message]) -> Answers:
        answers: Answers = {}
        for _ in range(_LOSSES):
            left = {
                number: message for number, message in messages.items() if number not in answers
            }
            self._house(left)
            answers |= self._deliver(self._parcels(left))
            if any(isinstance(answer, Exception) for answer in answers.values()):
                return answers
            self._settled = (self._settled - left.keys()) | answers.keys()
            if len(answers) == len(messages):
                return answers
        raise RuntimeError(f"Workers were lost {_LOSSES} times in a round. A block may kill them.")

    def _house(self, numbers: Iterable[int]) -> None:
        """Gives each block that has no living worker to the one that has the fewest."""
        loads = Counter(dict.fromkeys(self._workers(), 0))
        loads.update(address for address in self._addresses.values() if address in loads)
        queue = sorted((load, address) for address, load in loads.items())
        for number in numbers:
            if self._addresses.get(number) not in loads:
                load, self._addresses[number] = queue[0]
                heapq.heapreplace(queue, (load + 1, self._addresses[number]))
                self._settled.discard(number)

    def _parcels(self, messages: Mapping[int, Message]) -> dict[Any, bytes]:
        groups: dict[Any, dict[int, Message]] = defaultdict(dict)
        for number, message in messages.items():
            groups[self._addresses[number]][number] = message
        return {address: self._packed(group) for address, group in groups.items()}

    def _packed(self, messages: Mapping[int, Message]) -> bytes:
        import cloudpickle  # unlike pickle, it takes a builder that is a lambda or a closure

        keys = {number: self._keys[number] for number in messages if number not in self._settled}
        batch = _Batch(messages, keys, self._build if keys else None, _cvxpy.next_id())
        try:
            return cloudpickle.dumps(batch)
        except (pickle.PicklingError, RecursionError, TypeError) as error:
            raise ModelError(
                f"The builder or a key cannot be sent to workers ({error}). Let the builder load "
                "what it needs, or use `executor=None`."
            ) from error


def _in_background(release: Callable[[Any, str], None], executor: Any, token: str) -> None:
    """The garbage collector may call this while the executor holds its own locks."""

    def quietly() -> None:
        with suppress(Exception):  # the executor may be gone
            release(executor, token)

    threading.Thread(target=quietly, daemon=True).start()


_calls: dict[Any, str] = {}  # the last that each worker of a pool has served


def _serve_own(token: str, call: str, parcels: Mapping[Any, bytes]) -> tuple[Any, Answers]:
    """A pool gives a task to any worker, so each takes the parcel that is meant for it, once."""
    address = platform.node(), os.getpid(), threading.get_ident()
    if address not in parcels or _calls.get(address) == call:
        time.sleep(_PAUSE)
        return address, {}
    _calls[address] = call
    return address, _serve(token, address, parcels[address])


def _size(pool: Any) -> int:
    return getattr(pool, "_max_workers", None) or os.cpu_count() or 1


class _Pool(_Remote):
    def __init__(self, build: Callable[[Any], Block], keys: Sequence[Any], executor: Any) -> None:
        super().__init__(build, keys, executor)
        self._known: set[Any] = set()
        self._is_broken = False

    def _ask(self, messages: Mapping[int, Message]) -> Answers:
        if not self._is_broken:
            try:
                return super()._ask(messages)
            except BrokenExecutor as error:
                self._is_broken = True
                message = f"The pool is broken ({error!r}). Its blocks are built in this process."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        return Hosts._ask(self, messages)

    def _workers(self) -> list[Any]:
        """A roll call, since a pool may still be starting its workers."""
        if not self._known:
            wanted, began = min(_size(self.executor), len(self._keys)), time.monotonic()
            while not self._known or (
                len(self._known) < wanted and time.monotonic() - began < _PATIENCE
            ):
                self._known |= {address for address, _ in self._broadcast("", {})}
        return list(self._known)

    def _deliver(self, parcels: Mapping[Any, bytes]) -> Answers:
        answers: Answers = {}
        left, call, heard = dict(parcels), uuid.uuid4().hex, time.monotonic()
        while left and time.monotonic() - heard < _PATIENCE:
            for address, found in self._broadcast(call, left):
                if left.pop(address, None):
                    heard = time.monotonic()
                answers |= found
        if left:
            self._known.clear()
        return answers

    def _broadcast(self, call: str, parcels: Mapping[Any, bytes]) -> list[tuple[Any, Answers]]:
        task, futures = (_serve_own, self._token, call, dict(parcels)), []
        try:
            for _ in range(_size(self.executor)):
                futures.append(_submitted(self.executor, *task))
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()

    @staticmethod
    def _release(executor: Any, token: str) -> None:
        for _ in range(2 * _size(executor)):
            executor.submit(_forget, token)


def _submitted(pool: Any, *task: Any) -> Any:
    try:
        return pool.submit(*task)
    except BrokenExecutor:
        raise
    except RuntimeError as error:
        raise ModelError(_CLOSED) from error


_CLOSED = "The executor is closed, and the blocks were on it. Ask for their values before that."


class _Cluster(_Remote):
    def _workers(self) -> list[Any]:
        if self.executor.status != "running":
            raise ModelError(_CLOSED)
        while not (workers := list(self.executor.nthreads())):
            check_time()
            time.sleep(_POLL)
        return workers

    def _deliver(self, parcels: Mapping[Any, bytes]) -> Answers:
        client = self.executor
        answers: Answers = {}
        futures = {
            address: client.submit(_serve, self._token, address, own, workers=[address], pure=False)
            for address, own in parcels.items()
        }
        try:
            for address, future in futures.items():
                answers |= self._awaited(address, future)
        finally:
            if running := [future for future in futures.values() if not future.done()]:
                client.cancel(running)
        return answers

    def _awaited(self, address: str, future: Any) -> Answers:
        while True:
            try:
                return future.result(timeout=_POLL)
            except Exception as error:  # Dask has several ways to report a dead worker
                if address not in self.executor.nthreads():
                    return {}
                if not isinstance(error, TimeoutError):
                    raise

    @staticmethod
    def _release(executor: Any, token: str) -> None:
        if executor.status == "running":
            executor.run(_forget, token)


def hosts_on(build: Callable[[Any], Block], keys: Sequence[Any], executor: Any) -> Hosts:
    if executor is None:
        return Hosts(build, keys, None)
    if not callable(getattr(executor, "submit", None)):
        raise ModelError(
            f"`executor` must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
        )
    return (_Cluster if hasattr(executor, "nthreads") else _Pool)(build, keys, executor)
