import pytest

from jaxspec.runtime.execution.threads import SMALLEST_THREADED, in_threads


def test_work_inside_threaded_work_does_not_wait_for_its_own_thread():
    def row(number):
        return in_threads(lambda other: number * other, range(3), SMALLEST_THREADED)

    assert in_threads(row, range(8), SMALLEST_THREADED) == [[0, n, 2 * n] for n in range(8)]


def test_an_error_reaches_the_caller_and_spoils_no_later_work():
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda number: 1 / number, range(8), SMALLEST_THREADED)
    assert in_threads(abs, [-1, -2, 3], SMALLEST_THREADED) == [1, 2, 3]
