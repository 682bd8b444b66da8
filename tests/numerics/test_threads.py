from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import pytest
from threadpoolctl import threadpool_info

from napari_surelet.numerics.blas import single_threaded_blas
from napari_surelet.numerics.threads import side_by_side
from napari_surelet.tiling.runner import run


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_results_come_in_order_and_each_is_received():
    received = []
    assert run([lambda n=n: n * n for n in range(5)], received.append) == [0, 1, 4, 9, 16]
    assert sorted(received) == [0, 1, 4, 9, 16]


def test_blas_gets_its_threads_back_when_the_last_user_is_another_thread():
    before, first, last = blas_threads(), single_threaded_blas(), single_threaded_blas()
    first.__enter__()
    with ThreadPoolExecutor(1) as other:
        other.submit(last.__enter__).result()
        first.__exit__(None, None, None)
        assert set(blas_threads()) == {1}
        other.submit(last.__exit__, None, None, None).result()
        assert blas_threads() == before


@pytest.mark.parametrize("threads", [1, 3])
def test_short_jobs_keep_their_order_may_nest_and_pass_an_error_on(threads):
    def squares(count):
        return side_by_side(partial(pow, n, 2) for n in range(count))

    with dask.config.set(num_workers=threads):
        found = side_by_side(partial(squares, count) for count in range(20))
        with pytest.raises(ZeroDivisionError):
            side_by_side(partial(divmod, 1, n - 4) for n in range(9))
    assert found == [[n * n for n in range(count)] for count in range(20)]
