package freshness_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestReadsBetweenTheWritesOfAPipelineAreHits(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"tracked", "ttl"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t, "--consistency", mode)
			s.CacheOld("a")
			s.CacheOld("{a}b")
			s.Warm(s.Client, "MGET", "a", "{a}b")
			lines := []string{"SET x 1", "GET a", "SET y 1", "MGET a {a}b", "SET z 1"}
			want := s.Direct.Pipeline(lines...)

			// A written key that shares a read key's slot by chance costs the hit, so each try writes others.
			testkit.Eventually(t, "both reads are hits", func() bool {
				for _, i := range []int{0, 2, 4} {
					lines[i] = "SET x" + lines[i][len("SET "):]
				}
				before := s.Proxy.Stat("hits")
				require.Equal(t, want, s.Client.Pipeline(lines...))
				return s.Proxy.Stat("hits") == before+2
			})
		})
	}
}

// The pipeline has its value of data before the SET ahead of it has run. Were the lock's owner let
// through meanwhile, the pipeline would get the lock together with the data from before.
func TestAPipelineNeverGetsALockTogetherWithTheDataFromBefore(t *testing.T) {
	t.Parallel()
	for name, read := range map[string]string{"GET": "GET data", "MGET": "MGET data"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
				s.Direct.OK("SET", "lock", "theirs")
				s.CacheOld("data")
				s.Warm(s.Client, "MGET", "data")
				owner := s.DialWith("HELLO", "3") // and so on another lane
				gate := s.Relay.Hold(testkit.ToRedis, testkit.Sent("SET", "lock", "ours"))
				s.Client.Write("SET lock ours NX\r\n" + read + "\r\nINCR visits\r\n")
				gate.WaitCaught()

				owner.Write("SET data new\r\nDEL lock\r\n")
				require.Equal(t, testkit.OK, scene.ReadDespite(gate, owner))
				owner.Read()
				gate.Release()

				if locked, data := s.Client.Read(), s.Client.Read(); locked == testkit.OK {
					assert.Equal(t, s.Direct.Pipeline(read)[0], data)
				} else {
					assert.False(t, data.IsError(), data)
				}
			})
		})
	}
}

func TestAWriteThatWaitsForAPipelineGoesOnWhenThatOnesLaneIsLost(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.CacheOld("data")
	writer := s.DialWith("HELLO", "3")
	pipeline := testkit.Sent("INCR", "first")
	gate := s.Relay.Hold(testkit.ToRedis, pipeline)
	s.Client.Write("INCR first\r\nGET data\r\nINCR last\r\n")
	gate.WaitCaught()
	writer.Send("SET", "data", "new")
	require.True(t, gate.Delays(writer))

	s.Relay.Cut(pipeline)
	assert.Equal(t, testkit.OK, writer.Read())
	assert.Equal(t, testkit.Bulk("new"), writer.Do("GET", "data"))
}

func TestAPipelineNeverGetsALockThatAFlushFreedTogetherWithTheDataFromBefore(t *testing.T) {
	t.Parallel()
	scene.InEveryMode(t, func(t *testing.T, s *scene.Scene) {
		s.Direct.OK("SET", "lock", "theirs")
		s.CacheOld("data")
		flusher := s.DialWith("HELLO", "3")
		gate := s.Relay.Hold(testkit.ToRedis, testkit.Sent("SET", "lock", "ours"))
		s.Client.Write("SET lock ours NX\r\nGET data\r\nINCR visits\r\n")
		gate.WaitCaught()

		flusher.Send("FLUSHDB")
		require.Equal(t, testkit.OK, scene.ReadDespite(gate, flusher))
		gate.Release()
		assert.NotEqual(t, []testkit.Reply{testkit.OK, testkit.Bulk("old")}, []testkit.Reply{s.Client.Read(), s.Client.Read()})
	})
}

func TestAHitBetweenWritesIsReadAgainOnlyWithACommandAheadOfItThatIsTogetherWithIt(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy("--lease", "10m")
	c, tags := s.Proxy.Dial(), s.KeyPerNode("k")
	keys := strings.NewReplacer("@", "{"+tags[0]+"}", "#", "{"+tags[1]+"}")
	c.OK("MSET", keys.Replace("@data"), "v", keys.Replace("#data"), "v")
	s.Cluster.BeginMove(tags[0], s.Nodes[2]) // its absent keys are redirected from now on
	for pipeline, rereads := range map[string]int{
		"DEL @lock;GET @data;DEL @lock":           1,
		"DEL #lock;GET #data;DEL #lock;DEL @lock": 0,
		"DEL @lock;GET #data;DEL #lock":           0,
	} {
		gets := func() int { return s.Nodes[0].Calls("get") + s.Nodes[1].Calls("get") }
		scene.AwaitCachedGet(t, c, keys.Replace("@data"), testkit.Bulk("v"))
		scene.AwaitCachedGet(t, c, keys.Replace("#data"), testkit.Bulk("v"))
		before := gets()
		assert.Equal(t, testkit.Bulk("v"), c.Pipeline(strings.Split(keys.Replace(pipeline), ";")...)[1], pipeline)
		assert.Equal(t, rereads, gets()-before, pipeline)
	}
}
