import operator

import pytest

import mapcube
from mapcube.runtime.threads import Threads
from mapcube.runtime.workers import Workers


def refuse(_):
    raise mapcube.InputError("cases.csv: no.")


def test_threads_keep_the_order_and_hand_on_results_and_errors():
    with Threads() as threads, (workers := Workers(threads)).supervised():
        three = workers.submit(abs, -3)
        assert list(workers.map("", operator.mul, range(20), three)) == list(range(0, 60, 3))
        with pytest.raises(mapcube.InputError, match=r"cases\.csv"):
            workers.submit(abs, workers.submit(refuse, three)).result()
