package command

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

// shapeCases has K for a key, which is tried as each type and as absent.
const shapeCases = `PING; PING a; ECHO a; DEL K; UNLINK K; EXISTS K; TOUCH K; TYPE K; RENAME K o; RENAMENX K o; PERSIST K; TTL K; PTTL K
	EXPIRETIME K; PEXPIRETIME K; EXPIRE K 99; PEXPIRE K 9999; EXPIREAT K 1; PEXPIREAT K 1
	GET K; MGET K o; STRLEN K; GETRANGE K 0 1; SUBSTR K 0 1; SET K v; SET K v NX; SET K v XX GET; SETEX K 99 v; PSETEX K 9999 v
	SETNX K v; MSET K v; MSETNX K v; GETSET K v; GETDEL K; GETEX K; APPEND K v; SETRANGE K 1 v; INCR K; DECR K; INCRBY K 2; DECRBY K 2
	INCRBYFLOAT K 0.1; GETBIT K 1; SETBIT K 1 1; BITCOUNT K; BITPOS K 1; BITFIELD K OVERFLOW FAIL INCRBY u2 0 9 GET u4 0
	BITFIELD_RO K GET u4 0; PFADD K a; PFCOUNT K; PFMERGE K
	HGET K a; HMGET K a z; HGETALL K; HKEYS K; HVALS K; HLEN K; HEXISTS K a; HSTRLEN K a; HSET K a 1; HSETNX K a 1; HMSET K a 1
	HDEL K a; HINCRBY K a 1; HINCRBYFLOAT K a 0.1; HEXPIRE K 99 FIELDS 2 a z; HPEXPIRE K 9999 FIELDS 1 a; HPERSIST K FIELDS 1 a
	LRANGE K 0 -1; LINDEX K 0; LINDEX K 9; LLEN K; LPOS K a; LPOS K z; LPOS K z COUNT 0; LPUSH K a; RPUSH K a; LPUSHX K a; RPUSHX K a
	LPOP K; LPOP K 2; LPOP K 0; RPOP K; RPOP K 2; LSET K 0 a; LINSERT K BEFORE a b; LREM K 0 a; LTRIM K 0 0; LMOVE K o LEFT LEFT; RPOPLPUSH K o
	SMEMBERS K; SISMEMBER K a; SMISMEMBER K a z; SCARD K; SINTER K; SUNION K o; SDIFF K; SADD K b; SREM K a; SMOVE K o a; SPOP K; SPOP K 2
	ZSCORE K a; ZSCORE K c; ZSCORE K z; ZMSCORE K a b z; ZRANK K a; ZRANK K z; ZRANK K a WITHSCORE; ZRANK K z WITHSCORE; ZREVRANK K z
	ZREVRANK K z WITHSCORE; ZCARD K; ZCOUNT K 0 1; ZLEXCOUNT K - +; ZADD K 1 a; ZADD K NX INCR 1 a; ZADD K INCR 1e20 a; ZINCRBY K 0.2 a
	ZREM K a; ZREMRANGEBYRANK K 0 0; ZREMRANGEBYSCORE K 0 1; ZREMRANGEBYLEX K - +
	ZRANGE K 0 -1; ZRANGE K 0 -1 WITHSCORES; ZRANGE K 7 9 WITHSCORES; ZRANGEBYSCORE K -inf +inf WITHSCORES; ZRANGEBYLEX K - +
	ZREVRANGE K 0 0 WITHSCORES; ZREVRANGEBYSCORE K +inf -inf WITHSCORES; ZREVRANGEBYLEX K + -; ZPOPMIN K; ZPOPMIN K 2; ZPOPMAX K; ZPOPMAX K 1
	XLEN K; XADD K 9-9 f v; XADD K NOMKSTREAM 9-9 f v; XDEL K 1-1; XTRIM K MAXLEN 0; XRANGE K - +; XRANGE K - + COUNT 0; XREVRANGE K + -
	GEOADD K 1 2 a; GEODIST K a b; GEODIST K a z; GEOHASH K a z; GEOPOS K a z; GEOSEARCH K FROMLONLAT 13 52 BYRADIUS 900 km ASC WITHCOORD WITHDIST WITHHASH
	GEORADIUS_RO K 13 52 900 km ASC WITHCOORD; GEORADIUSBYMEMBER_RO K a 900 km ASC WITHDIST`

func TestEveryShapeGivesTheBytesThatRedisSendsInRESP2(t *testing.T) {
	if testkit.Before7() {
		t.Skip("no lane converts the replies of Redis 6")
	}
	redis := testkit.StartReference(t)
	two, three := redis.Dial(), redis.Dial()
	three.Do("HELLO", "3")
	table := NewTable([]byte(two.Do("COMMAND")))
	tried := map[string]bool{"multi": true, "exec": true}
	for line := range strings.FieldsFuncSeq(shapeCases, func(c rune) bool { return c == ';' || c == '\n' }) {
		spec := table.Lookup(split(line))
		shape := spec.Shape(resp.Command(strings.Fields(line)...))
		tried[strings.ToLower(strings.Fields(line)[0])] = true
		if !spec.Known {
			continue
		}
		require.NotEqual(t, resp.UnknownShape, shape, line)
		for _, setup := range []string{
			"PING", "SET K 10", "HSET K a 1 b 2", "RPUSH K a b", "SADD K a", "ZADD K 0.1 a 2 b inf c", "XADD K 1-1 f v", "GEOADD K 13.4 52.5 a 11.6 48.1 b",
		} {
			lines := []string{"FLUSHALL", setup, line}
			if shape == resp.Plain { // as within a transaction
				lines = append(lines, "FLUSHALL", setup, "MULTI", line, "EXEC")
			}
			want := two.Pipeline(lines...)
			for i, reply := range three.Pipeline(lines...) {
				assert.Equal(t, string(want[i]), string(resp.Downgrade([]byte(reply), shape)), "%s after %s", line, setup)
			}
		}
	}
	for name := range shapes {
		assert.True(t, tried[name], "%s has no case", name)
	}
}
