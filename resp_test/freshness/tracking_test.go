package freshness_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestEntriesGoWhenTheirIdleLaneOrTheLinkIsLost(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"nearcache-lane", "nearcache-link"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t)
			s.CacheOld("k")
			s.KillAtRedis(name)
			s.Direct.OK("SET", "k", "new")

			scene.UntilReply(t, s.Client, testkit.Bulk("new"), "GET", "k")
			s.RequireDirectWriteSeen()
		})
	}
}

func TestEntriesGoWhenTheirLaneOrTheLinkDiesWithoutASound(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"nearcache-lane", "nearcache-link"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t, "--lease", "500ms")
			s.CacheOld("k")
			gate := s.Relay.Hold(testkit.FromRedis, testkit.Sent(name))
			s.KillAtRedis(name)
			s.Direct.OK("SET", "k", "new")

			testkit.Eventually(t, "the old value is no longer served", func() bool {
				s.Client.Send("GET", "k")
				// A read that waits for the dead connection has stopped hitting.
				return scene.ReadDespite(gate, s.Client) != testkit.Bulk("old")
			})
			gate.Release()
			s.RequireDirectWriteSeen()
		})
	}
}

func TestNothingIsCachedWhileTheLinkIsAway(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("k")
	gate := s.Relay.Hold(testkit.ToRedis, testkit.Link)
	s.Relay.Cut(testkit.Link)
	s.Proxy.WaitTracking("lost")

	for i := range 3 {
		s.Direct.OK("SET", "k", strconv.Itoa(i))
		assert.Equal(t, testkit.Bulk(strconv.Itoa(i)), s.Client.Do("GET", "k"))
	}
	s.Direct.OK("SET", "k", "new")
	gate.Release()
	s.Proxy.WaitTracking("on")
	assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "k"))
	s.RequireDirectWriteSeen()
}

func TestAFillFromBeforeTheLinkWasLostIsNotStored(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("SET", "k", "old")
	fill := s.HoldFill(s.Client, "k")
	s.Relay.Cut(testkit.Link)
	s.Direct.OK("SET", "k", "new")
	testkit.Eventually(t, "there is a new link", func() bool { return s.Relay.Open(testkit.Link) == 1 })
	s.Proxy.WaitTracking("on")

	fill.Release()
	s.Client.Read()
	assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "k"))
}

func TestEntriesDoNotSurviveARestartOfRedis(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("k")
	s.Redis.Restart()
	s.Direct = s.Redis.Dial()

	scene.UntilReply(t, s.Client, testkit.Nil, "GET", "k")
	s.RequireDirectWriteSeen()
}

func TestEntriesAreStillTrackedAfterTheClientThatFilledThemLeaves(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("SET", "k", "old")
	filler := s.DialWith("CLIENT", "ID")
	filler.Do("GET", "k")
	filler.OK("QUIT")
	filler.ReadToEnd()

	s.Direct.OK("SET", "k", "new")
	scene.UntilReply(t, s.Client, testkit.Bulk("new"), "GET", "k")
}

func TestAnInvalidationThatOvertakesItsFillOutdatesIt(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.OK("SET", "k", "old")
	// The witness has a lane of its own, which the gate leaves alone.
	witness, latecomer := s.DialWith("HELLO", "3"), s.DialWith("PING")
	s.Warm(witness, "GET", "witness")

	gate := s.HoldFill(s.Client, "k")
	s.Direct.Pipeline("SET k new", "SET witness written")
	scene.UntilReply(t, witness, testkit.Bulk("written"), "GET", "witness")
	latecomer.Send("GET", "k")

	assert.Equal(t, testkit.Bulk("new"), scene.ReadDespite(gate, latecomer), "a later reader joined the outdated fill")
	gate.Release()
	s.Client.Read()
	assert.Equal(t, testkit.Bulk("new"), s.Client.Do("GET", "k"), "the outdated fill was stored")
}

func TestAWriteThroughTheProxyOutdatesAFillInFlight(t *testing.T) {
	t.Parallel()
	for _, write := range []string{"SET k new", "FLUSHALL", "SWAPDB 0 1"} {
		if testkit.ClusterRefuses(write) {
			continue
		}
		t.Run(write, func(t *testing.T) {
			t.Parallel()
			scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
				s.Direct.OK("SET", "k", "old")
				writer, latecomer := s.DialWith("HELLO", "3"), s.DialWith("PING")
				fill := s.HoldFill(s.Client, "k")
				link := s.Relay.Hold(testkit.FromRedis, testkit.Link)
				writer.Send(strings.Fields(write)...)
				require.Equal(t, testkit.OK, scene.ReadDespite(link, writer))
				want := s.Direct.Do("GET", "k")

				latecomer.Send("GET", "k")
				s.Settle() // The latecomer has had its chance to join the fill, which it must not.
				fill.Release()
				assert.Equal(t, want, scene.ReadDespite(link, latecomer))
				scene.ReadDespite(link, s.Client)
				s.Client.Send("GET", "k")
				assert.Equal(t, want, scene.ReadDespite(link, s.Client))
			})
		})
	}
}

func TestAReadThatOvertakesAWriteIsNotKept(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.CacheOld("k")
		writer := s.DialWith("HELLO", "3")
		write := s.Relay.Hold(testkit.ToRedis, testkit.Sent("SET", "k", "new"))
		writer.Send("SET", "k", "new")
		write.WaitCaught()
		require.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "k"))

		link := s.Relay.Hold(testkit.FromRedis, testkit.Link)
		write.Release()
		require.Equal(t, testkit.OK, scene.ReadDespite(link, writer))
		s.Client.Send("GET", "k")
		assert.Equal(t, testkit.Bulk("new"), scene.ReadDespite(link, s.Client))
	})
}

func TestAWriteWhoseClientLeftIsStillSeen(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--consistency", "ttl")
	s.CacheOld("k")
	writer := s.DialWith("HELLO", "3")
	write := s.Relay.Hold(testkit.ToRedis, testkit.Sent("SET", "k", "new"))
	writer.Send("SET", "k", "new")
	write.WaitCaught()
	writer.Close()
	s.Settle() // The proxy has had its chance to notice.
	s.Client.Do("GET", "k")

	write.Release()
	scene.UntilReply(t, s.Client, testkit.Bulk("new"), "GET", "k")
	assert.Equal(t, testkit.Bulk("new"), s.Warm(s.Client, "GET", "k"))
}

func TestAnInvalidationDropsTheKeyForEveryIdentity(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Direct.Pipeline("SET k old", "ACL SETUSER other on nopass ~* +@all")
	clients := []*testkit.Client{s.Client, s.DialWith("HELLO", "3"), s.DialWith("AUTH", "other", "any")}
	for _, c := range clients {
		s.Warm(c, "GET", "k")
	}
	s.Direct.OK("SET", "k", "new")
	for _, c := range clients {
		scene.UntilReply(t, c, testkit.Bulk("new"), "GET", "k")
	}
}

func TestWritesThatArriveByReplicationAreSeen(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	primary := testkit.StartRedis(t)
	primary.Dial().OK("SET", "k", "synced")
	s.CacheOld("k")

	s.Direct.OK("REPLICAOF", "127.0.0.1", strconv.Itoa(primary.Port))
	scene.UntilReply(t, s.Client, testkit.Bulk("synced"), "GET", "k")
	s.Warm(s.Client, "GET", "k")
	primary.Dial().OK("SET", "k", "streamed")
	scene.UntilReply(t, s.Client, testkit.Bulk("streamed"), "GET", "k")
	assert.Equal(t, s.Direct.Do("SET", "k", "refused"), s.Client.Do("SET", "k", "refused"))
}

func TestKeysThatRedisEvictsOrStopsTrackingAreDropped(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("evicted")
	s.Direct.OK("CONFIG", "SET", "maxmemory-policy", "allkeys-random")
	s.Direct.OK("CONFIG", "SET", "maxmemory", "1")
	scene.UntilReply(t, s.Direct, testkit.Int(0), "DBSIZE")
	s.Direct.OK("CONFIG", "SET", "maxmemory", "0")
	scene.UntilReply(t, s.Client, testkit.Nil, "GET", "evicted")

	s.Direct.OK("CONFIG", "SET", "tracking-table-max-keys", "2")
	s.Client.Pipeline(scene.GetEach("k", 10)...)
	for i := range 10 {
		key := "k" + strconv.Itoa(i)
		s.Direct.OK("SET", key, "new")
		scene.UntilReply(t, s.Client, testkit.Bulk("new"), "GET", key)
	}
}

func TestNoEntryOutlivesItsKeyThoughRedisReportsNothing(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("DEBUG", "SET-ACTIVE-EXPIRE", "0")
		reads := []string{"GET a", "MGET b {b}absent", "EXISTS c"}
		if !s.CachesAbsentKeys() {
			s.Direct.OK("SET", "{b}absent", "is not")
		}
		want := s.Direct.Pipeline(reads...)

		// A busy machine may need a longer life to get the hits in.
		var expiry time.Time
		life := 200 * time.Millisecond
		testkit.Eventually(t, "the keys are hit before they expire", func() bool {
			life *= 2
			expiry = time.Now().Add(life)
			for _, key := range []string{"a", "b", "c"} {
				s.Client.OK("SET", key, "v")
				s.Client.Do("PEXPIREAT", key, strconv.FormatInt(expiry.UnixMilli(), 10))
			}
			for _, read := range reads {
				s.Warm(s.Client, strings.Fields(read)...)
			}
			return time.Now().Before(expiry)
		})
		scene.SleepPast(expiry)
		assert.Equal(t, want, s.Client.Pipeline(reads...))
	})
}

func TestAKeysLifeCountsFromWhenTheFillWasSent(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		const life = 500 * time.Millisecond
		s.CacheOld("opens the lane")
		s.Direct.OK("DEBUG", "SET-ACTIVE-EXPIRE", "0")
		s.Direct.OK("SET", "k", "v", "PX", strconv.FormatInt(life.Milliseconds(), 10))
		expiry := time.Now().Add(life)
		gate := s.HoldFill(s.Client, "k")
		scene.SleepPast(expiry)

		latecomer := s.Proxy.Dial()
		latecomer.Send("GET", "k")
		assert.Equal(t, testkit.Nil, scene.ReadDespite(gate, latecomer), "a read after the expiry joined a fill from before it")
		gate.Release()
		s.Client.Read()
		assert.Equal(t, testkit.Nil, s.Client.Do("GET", "k"))
	})
}
