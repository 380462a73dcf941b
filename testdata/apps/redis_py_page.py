"""Serves 1000 pages through redis-py's default pipeline, which is a MULTI, and prints each. Arguments: host and port."""

import sys

import redis

client = redis.Redis(host=sys.argv[1], port=int(sys.argv[2]))
client.set("{shop}:banner", "sale", ex=3600)
for user in range(10):
    client.hset(f"{{shop}}:user:{user}", mapping={"name": f"user {user}", "visits": 0})
    client.zadd(f"{{shop}}:cart:{user}", {"tea": user})

for request in range(1000):
    user = request % 10
    if request % 97 == 0:
        client.hincrby(f"{{shop}}:user:{user}", "visits")
    page = client.pipeline()
    page.get("{shop}:banner").ttl("{shop}:banner").hgetall(f"{{shop}}:user:{user}")
    page.zrange(f"{{shop}}:cart:{user}", 0, -1, withscores=True).exists(f"{{shop}}:ban:{user}", "{shop}:closed")
    banner, left, *rest = page.execute()
    print(banner, 3000 < left <= 3600, rest)
print("done")
