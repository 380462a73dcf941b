package command

import (
	"bytes"
	"strings"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// shapes lists the commands that touch nothing but the keys that they name, and whose RESP2 reply follows
// from their RESP3 reply. Only these travel on an ordered lane. A test compares each with Redis.
var shapes = byName(map[resp.Shape]string{
	resp.Plain: `ping echo multi exec del unlink exists touch type rename renamenx persist ttl pttl expiretime pexpiretime
		expire pexpire expireat pexpireat
		get mget strlen getrange substr set setex psetex setnx mset msetnx getset getdel getex append setrange
		incr decr incrby decrby incrbyfloat getbit setbit bitcount bitpos bitfield bitfield_ro pfadd pfcount pfmerge
		hget hmget hgetall hkeys hvals hlen hexists hstrlen hset hsetnx hmset hdel hincrby hincrbyfloat
		hexpire hpexpire hpersist
		lrange lindex llen lpos lpush rpush lpushx rpushx lpop rpop lset linsert lrem ltrim lmove rpoplpush
		smembers sismember smismember scard sinter sunion sdiff sadd srem smove spop
		zscore zmscore zrank zrevrank zcard zcount zlexcount zadd zincrby zrem zremrangebyrank zremrangebyscore zremrangebylex
		xlen xadd xdel xtrim geoadd geodist geohash geosearch georadius_ro georadiusbymember_ro`,
	resp.NullArrays: `xrange xrevrange geopos`,
	resp.Pairs:      `zrange zrangebyscore zrangebylex zrevrange zrevrangebyscore zrevrangebylex zpopmin zpopmax`,
})

// shortForms are commands whose null stands for an array as soon as they have more arguments than these.
var shortForms = map[string]string{"lpop": "*2\r", "rpop": "*2\r", "zrank": "*3\r", "zrevrank": "*3\r"}

func byName(lists map[resp.Shape]string) map[string]resp.Shape {
	all := map[string]resp.Shape{}
	for shape, names := range lists {
		for name := range strings.FieldsSeq(names) {
			all[name] = shape
		}
	}
	return all
}

// Shape returns the shape of the reply to raw, which is a command of this Spec.
func (s *Spec) Shape(raw []byte) resp.Shape {
	if s.shortForm != "" && !bytes.HasPrefix(raw, []byte(s.shortForm)) {
		return resp.NullArrays
	}
	return s.shape
}

// KeepsToItsKeys reports whether a command's reply can show nothing but the keys that it names.
func (s *Spec) KeepsToItsKeys() bool {
	return s.shape != resp.UnknownShape || s.Class == Cacheable || s.Blocks && s.Effect == NamedKeys
}

// OneKey reports whether the command names one key at most.
func (s *Spec) OneKey() bool {
	return s.findKey == nil && s != ReadOnlyTransaction && (len(s.keys) == 0 || len(s.keys) == 1 && !s.keys[0].counted && s.keys[0].last == 0)
}
