package command

import (
	"slices"
	"strconv"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// builtin stands in for the reply to COMMAND where Redis gives none. As in Redis 6, it has no subcommands.
// An arity, after a colon, is given only where the proxy looks at the arguments itself.
var builtin = []struct {
	flags             string
	first, last, step int // of the keys
	names             string
}{
	{"readonly", 1, 1, 1, `get:2 type strlen getrange substr getbit bitcount bitpos bitfield_ro ttl pttl expiretime pexpiretime
		dump digest hget hmget hgetall hkeys hvals hlen hexists hstrlen hscan hrandfield httl hpttl hexpiretime hpexpiretime
		lrange lindex llen lpos smembers sismember smismember scard srandmember sscan zrange zrangebyscore zrangebylex zrevrange
		zrevrangebyscore zrevrangebylex zscore zmscore zrank zrevrank zcard zcount zlexcount zrandmember zscan
		xlen xrange xrevrange xpending geodist geohash geopos geosearch georadius_ro georadiusbymember_ro sort_ro`},
	{"readonly", 1, -1, 1, "mget:-2 exists:-2 touch:-2 sinter sunion sdiff pfcount"},
	{"readonly", 1, 2, 1, "lcs"},
	{"readonly", 2, 2, 1, "object xinfo memory"},
	{"readonly", 0, 0, 0, "dbsize:1 keys:2 randomkey:1 scan:-2 lolwut"},
	{"readonly movablekeys", 0, 0, 0, "zunion zinter zdiff sintercard zintercard eval_ro evalsha_ro fcall_ro"},
	{"readonly movablekeys blocking", 0, 0, 0, "xread:-4"},
	{"write", 1, 1, 1, `set setnx setex psetex getset getdel getex append setrange setbit bitfield incr incrby incrbyfloat decr decrby
		delex delifeq expire pexpire expireat pexpireat persist move restore hset hsetnx hmset hdel hincrby hincrbyfloat
		hexpire hpexpire hexpireat hpexpireat hpersist hgetdel hgetex hsetex lpush rpush lpushx rpushx lpop rpop linsert lset lrem ltrim
		sadd srem spop zadd zincrby zrem zpopmin zpopmax zremrangebyscore zremrangebyrank zremrangebylex pfadd geoadd
		xadd xdel xdelex xtrim xack xackdel xclaim xautoclaim xsetid sort georadius georadiusbymember`},
	{"write", 1, -1, 1, "del:-2 unlink:-2 sinterstore sunionstore sdiffstore pfmerge"},
	{"write", 1, -1, 2, "mset:-3 msetnx"},
	{"write", 1, 2, 1, "rename renamenx copy smove lmove rpoplpush zrangestore geosearchstore"},
	{"write", 2, -1, 1, "bitop"},
	{"write", 2, 2, 1, "xgroup"},
	{"write", 3, 3, 1, "migrate"},
	{"write", 0, 0, 0, "flushall flushdb swapdb:3"},
	{"write movablekeys", 0, 0, 0, "zunionstore zinterstore zdiffstore lmpop zmpop msetex"},
	{"write blocking", 1, -2, 1, "blpop brpop bzpopmin bzpopmax"},
	{"write blocking", 1, 2, 1, "blmove brpoplpush"},
	{"write movablekeys blocking", 0, 0, 0, "blmpop bzmpop xreadgroup:-7"},
	{"movablekeys", 0, 0, 0, "eval evalsha fcall"},
	{"", 1, -1, 1, "watch:-2 ssubscribe:-2 sunsubscribe"},
	{"", 1, 1, 1, "spublish"},
	{"", 0, 0, 0, `ping echo time info lastsave role command auth:-2 hello select:2 reset:1 quit client:-2 cluster:-2 script function
		multi:1 exec:1 discard:1 unwatch:1 subscribe:-2 psubscribe:-2 unsubscribe punsubscribe publish pubsub
		wait:3 waitaof:4 readonly:1 readwrite:1 asking:1`},
	{"admin", 0, 0, 0, `acl config debug module latency slowlog commandlog save bgsave bgrewriteaof shutdown
		replicaof slaveof failover monitor:1 sync psync replconf`},
}

// Telling names the commands whose absence tells how an older Redis behaves. Each needs an argument, so
// sent alone it does not run, and the error shows whether Redis has it.
var Telling = slices.Concat(since70, since72, expiringFields)

// Builtin returns the commands of Redis and Valkey as far as this program knows them, less those that are absent.
func Builtin(absent ...string) *Table {
	var frames [][]byte
	for _, group := range builtin {
		for word := range strings.FieldsSeq(group.names) {
			name, arity, given := strings.Cut(word, ":")
			if !given {
				arity = "-1"
			}
			if slices.Contains(absent, name) {
				continue
			}
			frames = append(frames, resp.Array(
				resp.AppendBulk(nil, name), resp.AppendBulk(nil, arity), resp.Command(strings.Fields(group.flags)...),
				resp.AppendBulk(nil, strconv.Itoa(group.first)), resp.AppendBulk(nil, strconv.Itoa(group.last)),
				resp.AppendBulk(nil, strconv.Itoa(group.step)),
			))
		}
	}
	t := NewTable(resp.Array(frames...))
	t.Described = false
	return t
}
