from gridrisk_engine.cache import Cache

THIRD_OF_A_MB = 2**20 // 3


def test_the_value_that_was_used_longest_ago_makes_room():
    cache = Cache(1)
    cache.add("a", 1, THIRD_OF_A_MB)
    cache.add("b", 2, THIRD_OF_A_MB)
    cache.get("a")
    cache.add("c", 3, THIRD_OF_A_MB)
    assert [cache.get(key) for key in "abc"] == [1, None, 3]


def test_a_value_that_is_too_large_is_kept_alone():
    cache = Cache(1)
    cache.add("a", 1, 0)
    assert cache.add("b", 2, 2**30) == 2
    assert [cache.get(key) for key in "ab"] == [None, 2]
