package freshness_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func inMulti(reads ...string) []string {
	return slices.Concat([]string{"MULTI"}, reads, []string{"EXEC"})
}

func oneByOne(c *testkit.Client, lines ...string) (replies []testkit.Reply) {
	for _, line := range lines {
		replies = append(replies, c.Pipeline(line)...)
	}
	return replies
}

// sendings are the ways in which a client may send a transaction.
var sendings = map[string]func(*testkit.Client, ...string) []testkit.Reply{
	"whole": (*testkit.Client).Pipeline, "one by one": oneByOne,
}

// untilUnsent repeats something until the proxy forwards none of it.
func untilUnsent(t *testing.T, proxy *testkit.Proxy, what string, do func()) {
	t.Helper()
	testkit.Eventually(t, what+" is a hit", func() bool {
		before := proxy.Info()
		do()
		after := proxy.Info()
		return after["forwarded"] == before["forwarded"] && after["hits"] != before["hits"]
	})
}

// warmAll repeats a pipeline until all of it is a hit, and returns that.
func warmAll(s *scene.Scene, c *testkit.Client, lines ...string) (replies []testkit.Reply) {
	s.T.Helper()
	untilUnsent(s.T, s.Proxy, strings.Join(lines, "; "), func() { replies = c.Pipeline(lines...) })
	return replies
}

func TestATransactionThatOnlyReadsFillsAndThenHits(t *testing.T) {
	t.Parallel()
	page := inMulti("GET {k}a", "HGETALL {k}h", "MGET {k}a {k}b", "TTL {k}a", "SUNION {k}s {k}t", "ZRANGE {k}z 0 -1 WITHSCORES", "GET {k}a")
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.Pipeline("MSET {k}a 1 {k}b 2", "HSET {k}h f v", "SADD {k}s 1", "SADD {k}t 1", "ZADD {k}z 1.5 m")
		for name, send := range sendings {
			for _, protocol := range []string{"2", "3"} {
				c := s.DialWith("HELLO", protocol)
				s.Direct.Do("HELLO", protocol)
				s.Client.OK("NEARCACHE", "FLUSH")
				want := s.Direct.Pipeline(page...)
				untilUnsent(t, s.Proxy, name, func() { require.Equal(t, want, send(c, page...), name) })

				execs, hits := s.Redis.Calls("exec"), s.Proxy.Stat("hits")
				assert.Equal(t, want, send(c, page...))
				assert.Equal(t, execs, s.Redis.Calls("exec"))
				assert.Equal(t, hits+len(page)-2, s.Proxy.Stat("hits"))

				longer := slices.Insert(slices.Clone(page), 1, "STRLEN {k}a")
				assert.Equal(t, s.Direct.Pipeline(longer...), send(c, longer...))
				assert.Equal(t, execs+2, s.Redis.Calls("exec"), "one miss sends it whole")
			}
		}
	})
}

func TestATransactionHitsBetweenOtherCommands(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	page := inMulti("GET {k}a", "GET {k}b")
	warmAll(s, s.Client, page...)
	lines := slices.Concat([]string{"SET {k}c 1"}, page, []string{"SET {k}c 2"}, page, page)
	want, execs := s.Direct.Pipeline(lines...), s.Redis.Calls("exec")
	assert.Equal(t, want, s.Client.Pipeline(lines...))
	assert.Equal(t, execs, s.Redis.Calls("exec"))
}

func TestATransactionThatBeginsWithHitsMayEndInAnyWay(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Pipeline("SET {k}a 1", "RPUSH {k}list x")
	for _, end := range []string{
		"SET {k}b 2; GET {k}b; EXEC", "DISCARD; GET {k}a", "GET {k}list; EXEC", "GET; EXEC", "NEVERHEARDOF; EXEC", "MULTI; EXEC",
		"WATCH {k}a; EXEC", "EXEC now; EXEC", "ZUNION 0; EXEC", "PING; EXEC",
	} {
		lines := append([]string{"MULTI", "GET {k}a"}, strings.Split(end, "; ")...)
		for name, send := range sendings {
			s.Warm(s.Client, "GET", "{k}a")
			assert.Equal(t, s.Direct.Pipeline(lines...), send(s.Client, lines...), "%s, %s", end, name)
		}
	}
}

func TestATransactionReadsAtItsEXEC(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("k")
	s.Client.Pipeline("MULTI", "GET k")
	s.Proxy.Dial().OK("SET", "k", "new")
	assert.Equal(t, []string{"new"}, s.Client.Do("EXEC").Texts())
}

func TestWATCHAbortsATransactionWhoseReadsAreCached(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	page := inMulti("GET {k}a")
	warmAll(s, s.Client, page...)
	s.Client.OK("WATCH", "{k}watched")
	s.Direct.OK("SET", "{k}watched", "changed")
	assert.True(t, s.Client.Pipeline(page...)[2].IsNil())
	warmAll(s, s.Client, page...)
}

func TestATransactionNeedsTheRightsThatItNeedsAtRedis(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Pipeline("MSET {k}a 1 {k}secret 2")
	for i, rules := range []string{"~* +@all -multi", "~* +@all -@transaction", "~{k}a +@all", "~* +@all -strlen"} {
		user := "user" + strconv.Itoa(i)
		s.Direct.OK(append([]string{"ACL", "SETUSER", user, "on", ">secret"}, strings.Fields(rules)...)...)
		c, direct := s.DialWith("AUTH", user, "secret"), s.Redis.Dial()
		direct.OK("AUTH", user, "secret")
		s.Warm(c, "GET", "{k}a")
		for _, lines := range [][]string{inMulti("GET {k}a"), inMulti("GET {k}a", "STRLEN {k}secret"), {"EXISTS {k}a {k}secret"}} {
			for name, send := range sendings {
				for range 2 {
					assert.Equal(t, direct.Pipeline(lines...), send(c, lines...), "%s, %s", rules, name)
				}
			}
		}
	}
}

func TestAClientIsClosedIfRedisRefusesAMULTIThatWasAnsweredHere(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all")
	c := s.DialWith("AUTH", "app", "secret")
	c.OK("MULTI")
	s.Direct.OK("ACL", "SETUSER", "app", "-multi")
	c.Send("SET", "k", "v")
	assert.Contains(t, c.ReadToEnd(), "NOPERM")
	assert.Equal(t, testkit.Nil, s.Direct.Do("GET", "k"))
}

func TestATransactionThatOnlyReadsIsSentAgainIfItsLaneIsLost(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("{k}a")
	page := inMulti("GET {k}a", "GET {k}b")
	gate := s.Relay.Hold(testkit.FromRedis, testkit.Sent("GET", "{k}b"))
	s.Client.Write(strings.Join(page, "\r\n") + "\r\n")
	gate.WaitCaught()
	s.Relay.Cut(testkit.Sent("GET", "{k}b"))
	gate.Release()
	for _, want := range s.Direct.Pipeline(page...) {
		assert.Equal(t, want, s.Client.Read())
	}
}

func TestNoEXECShowsHalfOfAWriteWhoseInvalidationsAreLate(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("MSET", "{k}a", "old", "{k}b", "old")
		s.Warm(s.Client, "GET", "{k}a")
		late := s.Relay.Hold(testkit.FromRedis, testkit.Link)
		s.Direct.OK("MSET", "{k}a", "new", "{k}b", "new")
		require.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "{k}b"))

		s.Client.Pipeline("MULTI", "GET {k}a", "GET {k}b")
		s.Client.Send("EXEC")
		assert.Equal(t, []string{"new", "new"}, scene.ReadDespite(late, s.Client).Texts())
	})
}

// The two keys always hold the same, so each of these reads shows a torn snapshot by itself.
func TestNoSnapshotShowsOneKeyOldAndOneNew(t *testing.T) {
	t.Parallel()
	for _, setup := range []string{"tracked proxy", "tracked elsewhere", "ttl elsewhere"} {
		t.Run(setup, func(t *testing.T) {
			t.Parallel()
			mode, writer, _ := strings.Cut(setup, " ")
			redis := testkit.StartRedis(t)
			proxy := testkit.StartProxy(t, redis.Addr, "--consistency", mode, "--ttl", "20ms")
			w := map[string]func() *testkit.Client{"proxy": proxy.Dial, "elsewhere": redis.Dial}[writer]()
			var readers sync.WaitGroup
			var over atomic.Bool
			for range 3 {
				c := proxy.Dial()
				readers.Go(func() {
					for !over.Load() {
						replies := c.Pipeline("GET {k}a", "MULTI", "GET {k}a", "GET {k}b", "EXEC", "SDIFF {k}s {k}t")
						values := replies[4].Texts()
						if !assert.Equal(t, values[0], values[1]) || !assert.Empty(t, replies[5].Elements()) {
							return
						}
					}
				})
			}
			defer readers.Wait()
			defer over.Store(true)
			round := 0
			testkit.Eventually(t, "there have been hits between writes", func() bool {
				for range 20 {
					round++
					w.Pipeline(inMulti(fmt.Sprintf("MSET {k}a %d {k}b %[1]d", round), fmt.Sprint("SADD {k}s ", round), fmt.Sprint("SADD {k}t ", round))...)
					for range 10 {
						w.Do("PING")
					}
				}
				return round >= 100 && proxy.Stat("hits") > 1000
			})
		})
	}
}

func TestSnapshotsHitOnEveryNodeAndRefuseKeysThatAreApart(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		c, keys := s.Proxy.Dial(), s.KeyPerNode("k")
		for i, key := range keys {
			tagged := "{" + key + "}"
			c.Pipeline("SET "+key+" v", "SADD "+tagged+"s 1 2", "SADD "+tagged+"t 2")
			lines := append(inMulti("GET "+key, "TTL "+tagged+"s"), "SINTER "+tagged+"s "+tagged+"t")
			want := s.Nodes[i].Dial().Pipeline(lines...)
			untilUnsent(t, s.Proxy, key, func() { require.Equal(t, want, c.Pipeline(lines...)) })
		}
		exists := append([]string{"EXISTS"}, keys...)
		untilUnsent(t, s.Proxy, "EXISTS", func() { require.Equal(t, testkit.Int(3), c.Do(exists...)) })
		s.Nodes[2].Do("DEL", keys[2])
		scene.UntilReply(t, c, testkit.Int(2), exists...)
		assert.Contains(t, c.Pipeline(inMulti("GET "+keys[0], "GET "+keys[1])...)[3], "CROSSSLOT")
	})
}

// A long snapshot takes long enough for a refill to land in the middle of it.
func TestNoSnapshotShowsBothSidesOfARefill(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"tracked", "ttl"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			raceSnapshotsWithRefills(t, hotScene(t, "--consistency", mode))
		})
	}
}

func raceSnapshotsWithRefills(t *testing.T, s *scene.Scene) {
	t.Helper()
	long := append([]string{"MGET"}, slices.Repeat([]string{"k"}, 300)...)
	reader, refills := s.Proxy.Dial(), s.Proxy.Stat("refills")
	var writer sync.WaitGroup
	var over atomic.Bool
	writer.Go(func() {
		for i := 0; !over.Load(); i++ {
			// Their replies widen the gap between a refill's time and its swap.
			others := slices.Repeat([]string{"SET other v"}, 200)
			s.Client.Pipeline(append([]string{"SET k " + strconv.Itoa(i)}, others...)...)
		}
	})
	defer writer.Wait()
	defer over.Store(true)
	testkit.Eventually(t, "many refills have met a snapshot", func() bool {
		for range 100 {
			require.Len(t, slices.Compact(reader.Do(long...).Texts()), 1)
		}
		return s.Proxy.Stat("refills") > refills+300
	})
}

func TestEachKeyOfASnapshotKeepsToItsRule(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--cache-rule", "*strict consistency=strict", "--cache-rule", "*loose consistency=ttl ttl=10m")
	s.Direct.OK("SET", "{k}loose", "v")
	for _, lines := range [][]string{
		inMulti("GET {k}loose", "GET {k}strict"), {"EXISTS {k}strict {k}loose"}, {"EXISTS {k}loose {k}strict"}, {"TTL {k}strict"},
	} {
		s.Client.OK("SET", "{k}strict", "v")
		warmAll(s, s.Client, lines...)
		late := s.Relay.Hold(testkit.FromRedis, testkit.Link)
		s.Direct.Do("DEL", "{k}strict")
		s.Client.Write(strings.Join(lines, "\r\n") + "\r\n")
		for _, want := range s.Direct.Pipeline(lines...) {
			assert.Equal(t, want, scene.ReadDespite(late, s.Client), lines)
		}
		late.Release()
	}

	// The loose key is cached as old, and stays so for GET. A transaction must not put that beside the new one.
	s.Direct.OK("MSET", "{k}loose", "old", "{k}other", "old")
	s.Warm(s.Client, "GET", "{k}loose")
	page := inMulti("GET {k}loose", "GET {k}other")
	warmAll(s, s.Client, page...)
	s.Client.OK("MSET", "{k}loose", "new", "{k}other", "new")
	s.Warm(s.Client, "GET", "{k}other")
	assert.Equal(t, []string{"new", "new"}, warmAll(s, s.Client, page...)[3].Texts())
}

func TestWithCachingOffNoSnapshotHitsOrFills(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	lines := append(inMulti("GET {k}a", "GET {k}b"), "EXISTS {k}a {k}b", "TTL {k}a")
	want := warmAll(s, s.Client, lines...)
	steer(s, "caching", "off")
	hits := s.Proxy.Stat("hits")
	for range 3 {
		assert.Equal(t, want, s.Client.Pipeline(lines...))
	}
	assert.Equal(t, hits, s.Proxy.Stat("hits"))
	assert.Zero(t, s.Proxy.Stat("entries"))
}
