"""Tasks on a Dask cluster, whose workers may come and go."""

import contextlib
import itertools
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from distributed import Client, Future, KilledWorker, LocalCluster, wait

from pmt.exceptions import UserError

Item = TypeVar("Item")
Result = TypeVar("Result")

_AHEAD = 2  # tasks in flight for each thread, so that none waits for the runner
_LOOK_AGAIN = 2  # seconds after which the cluster's size is read again


def connect(address: str | None, count: int, stack: contextlib.ExitStack) -> Client:
    """Connect to the scheduler at `address`, or start `count` local workers."""
    target = address or stack.enter_context(
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=logging.ERROR,
        )
    )
    try:
        return stack.enter_context(Client(target, timeout=20))
    except (OSError, ValueError) as error:
        raise UserError(f"No Dask scheduler answers at {address}: {error}") from error


def results(
    client: Client, function: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Result]:
    """Yield `function(item)` for each item, as the workers finish them."""
    waiting, running, had_workers = iter(items), set[Future](), True
    while True:
        threads = sum(client.nthreads().values())
        if had_workers and not threads:
            print("The Dask cluster has no workers. Waiting for one to join.", file=sys.stderr)
        had_workers = threads > 0
        for item in itertools.islice(waiting, max(_AHEAD * max(threads, 1) - len(running), 0)):
            running.add(client.submit(function, item, pure=False))
        if not running:
            return
        try:
            done = wait(running, _LOOK_AGAIN, return_when="FIRST_COMPLETED").done
        except TimeoutError:
            continue
        running -= done
        for future in done:
            try:
                yield future.result()
            except (KilledWorker, ImportError, AttributeError) as error:
                raise UserError(
                    f"A Dask worker could not run its task ({error}). Every worker needs the same "
                    "pmt and the same modules as the runner. Finished work is stored."
                ) from error
