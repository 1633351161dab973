"""Uses redis-py as an application would. Arguments: 2, 3 or default for the protocol; a port."""

import sys
from concurrent.futures import ThreadPoolExecutor

import redis

options = {} if sys.argv[1] == "default" else {"protocol": int(sys.argv[1])}
client = redis.Redis(host="127.0.0.1", port=int(sys.argv[2]), **options)

assert client.set("greeting", b"\x00\xff", ex=1000)
assert client.get("greeting") == b"\x00\xff"
client.hset("user", mapping={"name": "ann", "visits": 1})
assert client.hgetall("user") == {b"name": b"ann", b"visits": b"1"}
client.zadd("scores", {"ann": 1.5})
assert client.zincrby("scores", 0.25, "ann") == 1.75

for transaction in (True, False):
    with client.pipeline(transaction=transaction) as pipeline:
        pipeline.rpush("list", "a").incr("greeting").lpop("list")
        pushed, failed, popped = pipeline.execute(raise_on_error=False)
    assert (pushed, popped) == (1, b"a")
    assert isinstance(failed, redis.ResponseError)

add = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
assert add(keys=["sum"], args=[2]) == 2
client.script_flush()
assert add(keys=["sum"], args=[3]) == 5

with client.pubsub() as subscriber:
    subscriber.subscribe("news")
    assert subscriber.get_message(timeout=60)["type"] == "subscribe"
    assert client.publish("news", "hello") == 1
    assert subscriber.get_message(timeout=60)["data"] == b"hello"


def increment_watched(pipeline):
    value = int(pipeline.get("watched") or 0)
    pipeline.multi()
    pipeline.set("watched", value + 1)


def work(_):
    with client.lock("lock", timeout=600, sleep=0.005) as lock:
        value = int(client.get("locked") or 0)
        lock.extend(5)
        client.set("locked", value + 1)
    client.transaction(increment_watched, "watched")


with ThreadPoolExecutor(4) as pool:
    waiter = pool.submit(client.blpop, "done")
    list(pool.map(work, range(40)))
    client.rpush("done", "yes")
    assert list(waiter.result()) == [b"done", b"yes"]
assert client.mget("locked", "watched", "lock") == [b"40", b"40", None]
