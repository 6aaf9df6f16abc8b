import threading
from concurrent.futures import ThreadPoolExecutor

from iigatorch.core.caching import cached_property


def test_two_objects_compute_a_property_at_the_same_time_and_each_only_once():
    both_inside = threading.Barrier(2, timeout=10)

    class Batch:
        @cached_property
        def place(self):
            return both_inside.wait()

    batches = [Batch(), Batch()]
    with ThreadPoolExecutor(2) as pool:
        places = list(pool.map(lambda batch: batch.place, batches))
    assert sorted(places) == [0, 1]
    assert [batch.place for batch in batches] == places
