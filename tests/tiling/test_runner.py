from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info

from napari_surelet.tiling.runner import run, single_threaded_blas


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
