from sandgate_operator.kube import api, cache


def item(version, uid="one"):
    return {"metadata": {"namespace": "n", "name": "x", "uid": uid, "resourceVersion": str(version)}}


def test_cache_never_moves_back_or_revives_what_was_deleted():
    table = cache.Table(api.PODS, lambda each: each)

    table.put(item(10))
    table.put(item(9))
    assert table.get(("n", "x")) == item(10)

    table.drop(item(12))
    table.put(item(11))
    assert table.get(("n", "x")) is None

    table.put(item(13, "two"))
    table.drop(item(12))
    assert table.get(("n", "x")) == item(13, "two")


def test_an_object_that_loses_its_label_and_gets_it_back_returns():
    table = cache.Table(api.SECRETS, lambda each: each)
    table.put(item(10))

    table.drop(item(11))
    table.put(item(12))
    table.drop(item(12), as_of=11)

    assert table.get(("n", "x")) == item(12)
