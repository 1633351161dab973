"""Writes through a cluster or Sentinel client until standard input closes.

Arguments: cluster or sentinel; the port of a node or of the Sentinel.
"""

import select
import sys
import time
from collections import Counter

import redis

mode, port = sys.argv[1], int(sys.argv[2])
if mode == "cluster":
    client = redis.RedisCluster(host="127.0.0.1", port=port)
else:
    client = redis.Sentinel([("127.0.0.1", port)]).master_for("main")

acknowledged = Counter()
deadline = time.monotonic() + 300
step = 0
while not select.select([sys.stdin], [], [], 0.001)[0]:
    assert time.monotonic() < deadline
    step += 1
    key = f"count:{step % 200}"
    try:
        client.incr(key)
        acknowledged[key] += 1
        client.rpush(f"list:{step % 50}", step)
        client.hset(f"hash:{step % 50}", str(step % 7), step)
        client.set(f"session:{step % 50}", step, ex=3600)
    except (redis.ConnectionError, redis.ReadOnlyError):
        if mode == "cluster":
            raise

assert acknowledged
# Sentinel's failover may drop what the old master took last; a cluster's manual one may not.
if mode == "cluster":
    assert {key: int(client.get(key)) for key in acknowledged} == acknowledged
