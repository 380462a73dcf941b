package topologies_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestTransactionsOnShardsWorkWhenTheirKeysAreTogether(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		var lines []string
		for _, tag := range []string{"{$A}", "{$B}", "{$C}"} {
			for _, line := range []string{
				"GET @a", "MULTI", "PING", "SET @a 1", "INCR @a", "LPUSH @a x", "MSET @b 2 @c 3", "MGET @a @b", "EXEC", "GET @a",
				"MULTI", "SET @a lost", "DISCARD", "GET @a",
				"MULTI", "SET @a lost", "GET", "EXEC", "GET @a",
				"MULTI", "SET @a lost", "NOSUCHCOMMAND", "EXEC", "GET @a",
				"MULTI", "MULTI", "BLPOP @none 0", "EXEC",
				"WATCH @a @b", "GET @a", "MULTI", "INCR @a", "EXEC",
				"WATCH @a", "INCR @a", "MULTI", "INCR @a", "EXEC", "GET @a",
				"WATCH @a", "INCR @a", "UNWATCH", "MULTI", "INCR @a", "EXEC",
				"WATCH @a", "INCR @a", "MULTI", "EXEC",
			} {
				lines = append(lines, strings.ReplaceAll(line, "@", tag))
			}
			if !testkit.Lacks(t, "RESET") {
				lines = append(lines, "MULTI", "SET "+tag+"a lost", "RESET", "GET "+tag+"a")
			}
		}
		s.RequireLikeOneRedis(append(lines, "EXEC", "DISCARD", "UNWATCH", "MULTI", "EXEC", "MULTI", "ECHO hi", "EXEC")...)
	})
}

func TestOnShardsWhatTheProxyAnswersForRedisStillNeedsTheRight(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		s.RequireLikeOneRedis(
			"ACL SETUSER app on >secret ~* +@all", "AUTH app secret", "MULTI", "INCR $A", "EXEC",
			"MULTI", "INCR $A", "DISCARD", "CLIENT TRACKING ON OPTIN", "CLIENT CACHING YES", "PING",
			"ACL SETUSER app -client|caching", "CLIENT CACHING YES", "CLIENT TRACKING OFF",
			"ACL SETUSER app -discard", "MULTI", "INCR $A", "DISCARD", "EXEC", "GET $A",
			"ACL SETUSER app -exec", "MULTI", "INCR $A", "EXEC", "GET $A",
			"ACL SETUSER app -@transaction", "MULTI", "INCR $A", "EXEC", "GET $A",
		)
	})
}

func TestWatchOnAShardSeesAnotherClientsWrite(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		c, keys := s.Proxy.Dial(), s.KeyPerNode("k")
		for i, key := range keys {
			c.OK("WATCH", key)
			c.OK("SET", keys[(i+1)%len(keys)], "elsewhere")
			require.Equal(t, testkit.OK, s.Nodes[i].Do("SET", key, "theirs"))
			assert.True(t, c.Pipeline("MULTI", "SET "+key+" mine", "EXEC")[2].IsNil())
			scene.UntilReply(t, c, testkit.Bulk("theirs"), "GET", key)
		}
	})
}

func TestKeysOnDifferentShardsGetCrossslotAndNothingRuns(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		c, keys := s.Proxy.Dial(), s.Spread()
		c.Pipeline(keys.Replace("RPUSH $A x"))
		for _, request := range []string{
			"RENAME $A $B", "LMOVE $A $B LEFT LEFT", "MSETNX $B 1 $C 2", "SUNION $B $C", "COPY $A $C", "SORT $A ALPHA STORE $B",
			"BLPOP $A $B 0", "BLMOVE $A $C LEFT LEFT 0", "XREAD BLOCK 0 STREAMS $B $C 0 0", "ZUNIONSTORE $A 1 $B",
			"EVAL return(redis.call('del',KEYS[1])) 2 $A $B", "WATCH $A $B", "MSETEX 2 $B 1 $C 2",
			"MULTI;DEL $A;SET $B 1;EXEC", "MULTI;MSET $B 1 $C 2;EXEC", "WATCH $B;MULTI;DEL $A;EXEC",
		} {
			if name := strings.Fields(request)[0]; s.Nodes[0].Do("COMMAND", "INFO", name).Elements()[0].IsNil() && !strings.Contains(request, ";") {
				continue
			}
			replies := c.Pipeline(strings.Split(keys.Replace(request), ";")...)
			assert.Contains(t, strings.Join(shardReplyTexts(replies), " "), "CROSSSLOT", request)
			assert.True(t, replies[len(replies)-1].IsError(), "%s: %q", request, replies)
			require.Equal(t, testkit.Pong, c.Do("PING"), "after %s", request)
			require.Equal(t, testkit.Int(1), c.Do("DBSIZE"), "after %s", request)
			require.Equal(t, testkit.Int(1), s.Nodes[0].Do("LLEN", keys.Replace("$A")), "after %s", request)
		}
	})
}

func shardReplyTexts(replies []testkit.Reply) []string {
	texts := make([]string, len(replies))
	for i, reply := range replies {
		texts[i] = reply.Text()
	}
	return texts
}

func TestBlockingCommandsWaitOnTheShardOfTheirKeys(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		waiter, c := s.Proxy.Dial(), s.Proxy.Dial()
		for i, tag := range s.KeyPerNode("k") {
			from, to := "{"+tag+"}from", "{"+tag+"}to"
			assert.Equal(t, testkit.Int(0), c.Do("LLEN", to))
			waiter.Send(scene.BlockingMove(t, from, to)...)
			waiter.Send("LLEN", to)
			scene.UntilBlocked(t, s.Nodes[i], 1)
			assert.Equal(t, testkit.Int(1), c.Do("RPUSH", from, "job"))
			assert.Equal(t, testkit.Bulk("job"), waiter.Read())
			assert.Equal(t, testkit.Int(1), waiter.Read())
			assert.True(t, waiter.Do("BLPOP", from, "0.01").IsNil())

			leaver := s.Proxy.Dial()
			leaver.Send("BLPOP", from, "0")
			scene.UntilBlocked(t, s.Nodes[i], 1)
			leaver.Close()
			scene.UntilBlocked(t, s.Nodes[i], 0)
		}
	})
}

func TestMessagesReachSubscribersOfAnyProxyBeforeTheShards(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		publisher := s.StartProxy().Dial()
		byName, byPattern := s.Proxy.Dial(), s.Proxy.Dial()
		byPattern.Do("HELLO", "3")
		assert.Equal(t, []string{"psubscribe", "news*", "1"}, byPattern.Do("PSUBSCRIBE", "news*").Texts())
		for _, channel := range s.KeyPerNode("news") {
			assert.Equal(t, "subscribe", byName.Do("SUBSCRIBE", channel).Texts()[0])
			assert.Equal(t, testkit.Int(2), publisher.Do("PUBLISH", channel, "hi"))
			assert.Equal(t, []string{"message", channel, "hi"}, byName.Read().Texts())
			assert.Equal(t, []string{"pmessage", "news*", channel, "hi"}, byPattern.Read().Texts())
			assert.Equal(t, []string{channel, "1"}, publisher.Do("PUBSUB", "NUMSUB", channel).Texts())

			// In RESP3 a subscriber may go on using keys, on any node.
			byPattern.OK("SET", channel, "v")
			assert.Equal(t, testkit.Bulk("v"), byPattern.Do("GET", channel))
			assert.Contains(t, byName.Do("GET", channel), "are allowed in this context")

			if testkit.Lacks(t, "SPUBLISH news hi") {
				continue
			}
			bySlot := s.Proxy.Dial()
			assert.Equal(t, []string{"ssubscribe", channel, "1"}, bySlot.Do("SSUBSCRIBE", channel).Texts())
			assert.Equal(t, testkit.Int(1), publisher.Do("SPUBLISH", channel, "ho"))
			assert.Equal(t, []string{"smessage", channel, "ho"}, bySlot.Read().Texts())
		}
	})
}

func TestShardChannelsWorkInTransactionsAndWithoutASubscription(t *testing.T) {
	testkit.Needs(t, "SPUBLISH news hi")
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		for _, channel := range s.KeyPerNode("news") {
			subscriber := s.Proxy.Dial()
			assert.Equal(t, []string{"sunsubscribe", channel, "0"}, subscriber.Do("SUNSUBSCRIBE", channel).Texts())
			subscriber.Do("SSUBSCRIBE", channel)
			require.Equal(t, []string{"1"}, s.Proxy.Dial().Pipeline("MULTI", "SPUBLISH "+channel+" hi", "EXEC")[2].Texts())
			assert.Equal(t, []string{"smessage", channel, "hi"}, subscriber.Read().Texts())
		}
		assert.Contains(t, s.Proxy.Dial().Pipeline("MULTI", "INFO cluster", "EXEC")[2], "cluster_enabled:0")
	})
}
