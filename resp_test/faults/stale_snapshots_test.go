package faults_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestSnapshotsAreServedStaleLikeAnyRead(t *testing.T) {
	t.Parallel()
	s := newStaleScene(t)
	s.Direct.OK("MSET", "{k}a", "old", "{k}b", "old")
	lines := []string{"MULTI", "GET {k}a", "STRLEN {k}b", "EXEC", "TTL {k}a", "EXISTS {k}a {k}b"}
	var want []testkit.Reply
	testkit.Eventually(t, "all are hits", func() bool {
		before := s.Proxy.Stat("forwarded")
		want = s.Client.Pipeline(lines...)
		return s.Proxy.Stat("forwarded") == before
	})
	cutOff(s)
	assert.Equal(t, want, s.Client.Pipeline(lines...))
	assert.Equal(t, 4, s.Proxy.Stat("stale_hits"))
	for _, reply := range s.Client.Pipeline("MULTI", "GET {k}a", "GET {k}uncached", "EXEC") {
		assert.Contains(t, reply, proxyErrorPrefix)
	}
	assert.Equal(t, oldValue, s.Client.Do("GET", "{k}a"))
}

func TestAStaleSnapshotNeverShowsHalfOfAWrite(t *testing.T) {
	t.Parallel()
	s := newStaleScene(t)
	s.CacheOld("{k}a")
	s.Warm(s.Client, "MGET", "{k}a")
	s.Relay.Hold(testkit.FromRedis, testkit.Link)
	s.Direct.OK("MSET", "{k}a", "new", "{k}b", "new")
	require.Equal(t, testkit.Bulk("new"), s.Warm(s.Client, "GET", "{k}b"))
	cutOff(s)

	require.Equal(t, oldValue, s.Client.Do("GET", "{k}a"))
	assert.Contains(t, s.Client.Do("MGET", "{k}a", "{k}b"), proxyErrorPrefix)
	assert.Contains(t, s.Client.Pipeline("MULTI", "GET {k}a", "GET {k}b", "EXEC")[3], proxyErrorPrefix)
}

func TestWhileRedisLoadsReadsBehindAMissAreServedStale(t *testing.T) {
	t.Parallel()
	testkit.Needs(t, "CONFIG SET loading-process-events-interval-bytes 1024")
	s := newStaleScene(t)
	s.Direct.Pipeline("DEBUG POPULATE 50000", "SAVE")
	s.CacheOld("{k}a")
	lines := []string{"GET {k}a", "MGET {k}a", "MULTI", "GET {k}a", "EXEC"}
	want := s.Client.Pipeline(lines...)
	s.Redis.Kill()
	s.Redis.Launch("--key-load-delay", "1000", "--loading-process-events-interval-bytes", "1024")
	testkit.Eventually(t, "Redis's own error is passed on", func() bool {
		reply := string(s.Client.Do("GET", "{k}uncached"))
		return strings.HasPrefix(reply, "-LOADING") || strings.HasPrefix(reply, "-CLUSTERDOWN")
	})
	replies := s.Client.Pipeline(append([]string{"GET {k}uncached"}, lines...)...)
	assert.Equal(t, want, replies[1:])
}
