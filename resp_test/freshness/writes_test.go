package freshness_test

import (
	"cmp"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/differential"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// writeCase is a line of testdata/writes.txt.
type writeCase struct {
	line         string
	setup, write []differential.Command
	read         differential.Command
}

// startWriteScene returns a scene whose Redis can run testdata/writes.txt, and that file's cases.
func startWriteScene(t *testing.T, mode string) (*scene.Scene, []writeCase) {
	t.Helper()
	s := scene.NewBefore(t, testkit.StartRedis(t, "--rename-command", "GETSET", "RENAMED"), "--consistency", mode)
	s.Direct.OK("SET", "k", "restored")
	blanks := map[string]string{
		"LARGE":  strings.Repeat("x", 2<<20),
		"DUMPED": s.Direct.Do("DUMP", "k").Text(),
		"PORT":   strconv.Itoa(testkit.StartReference(t).Port),
	}
	text, err := os.ReadFile("../../testdata/writes.txt")
	require.NoError(t, err)

	var cases []writeCase
	for line := range strings.Lines(string(text)) {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' || testkit.ClusterRefuses(line) {
			continue
		}
		var columns [][]differential.Command
		for column := range strings.SplitSeq(line, "|") {
			columns = append(columns, differential.Parse(t, column))
		}
		require.Len(t, columns, 3, line)
		for _, command := range columns[1] {
			for i, word := range command {
				command[i] = cmp.Or(blanks[word], word)
			}
		}
		cases = append(cases, writeCase{line: line, setup: columns[0], write: columns[1], read: columns[2][0]})
	}
	if testkit.Before7() {
		cases = slices.DeleteFunc(cases, func(c writeCase) bool { return c.unknownTo(s.Redis) })
	}
	return s, cases
}

func (c writeCase) keysRead() []string {
	if c.read[0] == "MGET" {
		return c.read[1:]
	}
	return c.read[1:2]
}

// unknownTo runs the case, and reports whether the server lacks one of its commands.
func (c writeCase) unknownTo(redis *testkit.Redis) bool {
	direct := redis.Dial()
	defer direct.Close()
	direct.OK("FLUSHALL")
	return slices.ContainsFunc(slices.Concat(c.setup, c.write, []differential.Command{c.read}), func(command differential.Command) bool {
		return direct.Do(command...).IsUnknown()
	})
}

// prepare leaves only the case's data in Redis, and returns the read's reply, which is now cached.
func (c writeCase) prepare(s *scene.Scene) testkit.Reply {
	s.T.Helper()
	s.Direct.Pipeline("FLUSHALL", "FUNCTION FLUSH")
	for _, command := range c.setup {
		require.False(s.T, s.Direct.Do(command...).IsError(), c.line)
	}
	s.Direct.OK("SELECT", "0")
	require.False(s.T, s.Client.Do("NEARCACHE", "FLUSH").IsError())
	before := s.Client.Do(c.read...)
	if s.CachesAbsentKeys() || !slices.ContainsFunc(c.keysRead(), func(key string) bool { return s.Direct.Do("EXISTS", key) == testkit.Int(0) }) {
		before = s.Warm(s.Client, c.read...)
	}
	require.Equal(s.T, s.Direct.Do(c.read...), before, c.line)
	return before
}

func TestEveryKindOfWriteThroughTheProxyIsSeenByTheNextRead(t *testing.T) {
	t.Parallel()
	for _, mode := range scene.ConsistencyModes {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s, cases := startWriteScene(t, mode)
			for _, c := range cases {
				before := c.prepare(s)
				// With invalidations held back, the proxy must know of the write by itself, or wait.
				gate := s.Relay.Hold(testkit.FromRedis, testkit.Link)
				writer := s.Proxy.Dial()
				for _, command := range c.write {
					writer.Send(command...)
					scene.ReadDespite(gate, writer)
				}
				s.Client.Send(c.read...)
				got := scene.ReadDespite(gate, s.Client)
				gate.Release()
				writer.Close()

				want := s.Direct.Do(c.read...)
				require.NotEqual(t, before, want, "the write changes nothing: %s", c.line)
				assert.Equal(t, want, got, c.line)
			}
		})
	}
}

func TestEveryKindOfDirectWriteIsSeen(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"tracked", "strict"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s, cases := startWriteScene(t, mode)
			// Redis does not report SWAPDB.
			cases = slices.DeleteFunc(cases, func(c writeCase) bool { return strings.Contains(c.line, "SWAPDB") })
			for _, c := range cases {
				c.prepare(s)
				writer := s.Redis.Dial()
				for _, command := range c.write {
					writer.Do(command...)
				}
				writer.Close()

				want := s.Direct.Do(c.read...)
				if mode == "strict" {
					assert.Equal(t, want, s.Client.Do(c.read...), c.line)
				} else {
					scene.UntilReply(t, s.Client, want, c.read...)
				}
			}
		})
	}
}

func TestStreamChangesThatRedisDoesNotReportAreSeen(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Pipeline("XADD x 1-1 f v", "XGROUP CREATE x first 0")
	for _, write := range []string{"XGROUP CREATE x second 0", "XREADGROUP GROUP first c STREAMS x >", "XSETID x 9-9"} {
		reads := []string{"XINFO STREAM x", "XINFO GROUPS x", "XPENDING x first"}
		s.Client.Pipeline(reads...)
		before := s.Client.Pipeline(reads...)
		s.Direct.Pipeline(write)
		want := s.Direct.Pipeline(reads...)
		require.NotEqual(t, before, want, write)
		assert.Equal(t, want, s.Client.Pipeline(reads...), write)
	}
}

func TestABlockedMoveThatWakesUpIsSeenByTheNextRead(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		mover := s.Proxy.Dial()
		mover.Send(scene.BlockingMove(t, "{to}from", "to")...)
		scene.UntilBlocked(t, s.Redis, 1)
		s.Client.Do("LLEN", "to")
		require.Equal(t, testkit.Int(0), s.Client.Do("LLEN", "to"))

		gate := s.Relay.Hold(testkit.FromRedis, testkit.Link)
		s.Direct.Do("RPUSH", "{to}from", "a")
		require.Equal(t, testkit.Bulk("a"), scene.ReadDespite(gate, mover))
		s.Client.Send("LLEN", "to")
		assert.Equal(t, testkit.Int(1), scene.ReadDespite(gate, s.Client))
	})
}

func TestAPushThatWakesABlockedMoveIsSeenWholeByThePusher(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Proxy.Dial().Send(scene.BlockingMove(t, "{to}from", "to")...)
		scene.UntilBlocked(t, s.Redis, 1)
		s.Client.Pipeline("LLEN {to}from", "LLEN to")

		// Redis moves the element before it runs anything else, whenever the mover hears of it.
		s.Relay.Hold(testkit.FromRedis, testkit.Sent("{to}from", "to"))
		gate := s.Relay.Hold(testkit.FromRedis, testkit.Link)
		s.Client.Send("RPUSH", "{to}from", "a")
		require.Equal(t, testkit.Int(1), scene.ReadDespite(gate, s.Client))
		s.Client.Send("LLEN", "to")
		assert.Equal(t, testkit.Int(1), scene.ReadDespite(gate, s.Client))
	})
}

func TestAWriteWithoutAReplyIsSeenByTheWritersNextRead(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.CacheOld("k")
		gate := s.Relay.Hold(testkit.FromRedis, testkit.Link)
		s.Client.Write("CLIENT REPLY SKIP\r\nSET k new\r\nGET k\r\n")
		assert.Equal(t, testkit.Bulk("new"), scene.ReadDespite(gate, s.Client))
	})
}

func TestReadsAndWritesOfOnePipelineKeepTheirOrder(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		var lines []string
		for range 200 {
			lines = append(lines, "GET n", "INCR n", "GET n", "GET n")
		}
		s.Direct.OK("SET", "n", "0")
		s.Warm(s.Client, "GET", "n")
		got := s.Client.Pipeline(lines...)
		s.Direct.OK("SET", "n", "0")
		assert.Equal(t, s.Direct.Pipeline(lines...), got)
	})
}

func TestAReadSeesWhatWasWrittenBeforeTheCommandAheadOfItRan(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("SET", "lock", "theirs")
		s.CacheOld("data")
		owner := s.DialWith("HELLO", "3")
		gate := s.Relay.Hold(testkit.ToRedis, testkit.Sent("SET", "lock", "ours"))
		s.Client.Write("SET lock ours NX\r\nGET data\r\n")
		gate.WaitCaught()
		owner.Pipeline("SET data new", "DEL lock")

		gate.Release()
		require.Equal(t, testkit.OK, s.Client.Read())
		assert.Equal(t, testkit.Bulk("new"), s.Client.Read())
	})
}

func TestAnExpirySetThroughTheProxyAppliesToACachedKey(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("DEBUG", "SET-ACTIVE-EXPIRE", "0")
		s.CacheOld("k")
		require.Equal(t, testkit.Int(1), s.Client.Do("PEXPIRE", "k", "200"))
		scene.UntilReply(t, s.Client, testkit.Nil, "GET", "k")
	})
}

func TestMGETDoesNotJoinACachedHalfOfAnMSETToAFetchedHalf(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("SET", "{a}b", "old")
		s.CacheOld("a")
		gate := s.Relay.Hold(testkit.FromRedis, testkit.Link)
		s.Direct.OK("MSET", "a", "new", "{a}b", "new")

		s.Client.Send("MGET", "a", "{a}b")
		assert.Equal(t, []string{"new", "new"}, scene.ReadDespite(gate, s.Client).Texts())
	})
}

func TestMGETDoesNotJoinEntriesFromEitherSideOfAnMSET(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("SET", "{a}b", "old")
	s.CacheOld("a")
	gate := s.Relay.Hold(testkit.FromRedis, testkit.Link)
	s.Direct.OK("MSET", "a", "new", "{a}b", "new")
	s.Client.Send("GET", "{a}b")
	require.Equal(t, testkit.Bulk("new"), scene.ReadDespite(gate, s.Client))

	s.Client.Send("MGET", "a", "{a}b")
	assert.Equal(t, []string{"new", "new"}, scene.ReadDespite(gate, s.Client).Texts())
}

func TestMGETNeverShowsHalfOfAConcurrentMSET(t *testing.T) {
	t.Parallel()
	for _, setup := range []string{"tracked proxy", "tracked direct", "strict direct", "ttl proxy"} {
		t.Run(setup, func(t *testing.T) {
			t.Parallel()
			mode, route, _ := strings.Cut(setup, " ")
			s := scene.New(t, "--consistency", mode)
			writer := s.Direct
			if route == "proxy" {
				writer = s.Client
			}
			var readers sync.WaitGroup
			var done atomic.Bool
			var reads atomic.Int64
			for _, single := range []string{"a", "{a}b", "unrelated"} {
				c := s.Proxy.Dial()
				readers.Go(func() {
					for ; !done.Load(); reads.Add(1) {
						_, _ = c.TryDo("GET", single) // A lost connection fails the next command too.
						reply, err := c.TryDo("MGET", "a", "{a}b")
						if !assert.NoError(t, err) || !assert.Len(t, slices.Compact(reply.Texts()), 1, "%q", reply) {
							return
						}
					}
				})
			}
			defer readers.Wait()
			defer done.Store(true)
			for i := 0; (i < 300 || reads.Load() < 1000) && !t.Failed(); i++ {
				writer.OK("MSET", "a", strconv.Itoa(i), "{a}b", strconv.Itoa(i))
				writer.Do("PING") // Leaves the readers time for hits.
			}
			assert.Positive(t, s.Proxy.Stat("hits"))
		})
	}
}

func TestAScriptsWriteIsSeenWhateverErrorItEndsWith(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		for _, ending := range []string{
			"return redis.error_reply('NOAUTH bad token')", "return redis.error_reply('NOPERM not your order')",
			"return redis.error_reply('EXECABORT no')", "return redis.call('mset', 'a', 'b', 'c')",
		} {
			s.Client.OK("SET", "k", "old")
			s.Warm(s.Client, "GET", "k")
			gate := s.Relay.Hold(testkit.FromRedis, testkit.Link)
			s.Client.Send("EVAL", "redis.call('set', 'k', 'new'); "+ending, "0")
			require.True(t, scene.ReadDespite(gate, s.Client).IsError(), ending)
			s.Client.Send("GET", "k")
			assert.Equal(t, testkit.Bulk("new"), scene.ReadDespite(gate, s.Client), ending)
			gate.Release()
		}
	})
}
