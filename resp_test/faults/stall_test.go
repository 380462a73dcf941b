package faults_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

const stallTimeout = time.Second

func newStallScene(t *testing.T, start func(*testing.T, ...string) *scene.Scene) *scene.Scene {
	t.Helper()
	return start(t, "--redis-timeout", stallTimeout.String(), "--lease", "400ms")
}

// untilOthersFailAtOnce waits until a write, which needs a connection that is not open yet, no longer waits for Redis.
func untilOthersFailAtOnce(t *testing.T, c *testkit.Client) {
	t.Helper()
	testkit.Eventually(t, "a write fails at once", func() bool {
		start := time.Now()
		return c.Do("SET", "other", "v").IsError() && time.Since(start) < stallTimeout/2
	})
}

func TestAStallPastTheTimeoutKeepsTheEntriesAndTheirTracking(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T, ...string) *scene.Scene{"redirected": scene.New, "on a side lane": scene.NewLimited} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newStallScene(t, start)
			s.CacheOld("kept")
			s.CacheOld("changed")
			s.Direct.OK("MSET", "{m}a", "a", "{m}b", "b")

			s.Redis.Freeze()
			for _, reply := range s.Client.Pipeline("GET {m}a", "STRLEN {m}a") {
				assert.Contains(t, reply, proxyErrorPrefix)
			}
			untilOthersFailAtOnce(t, s.Client)
			s.Direct.Send("SET", "changed", "new")
			s.Redis.Thaw()
			s.Direct.Read()

			scene.UntilReply(t, s.Client, testkit.Bulk("b"), "GET", "{m}b")
			s.Proxy.WaitForLog("Redis is back")
			scene.UntilReply(t, s.Client, testkit.Bulk("new"), "GET", "changed")
			assert.Equal(t, testkit.Bulk("old"), s.Warm(s.Client, "GET", "kept"))
			assert.Zero(t, s.Proxy.Stat("removals_dropped"))
			assert.Equal(t, 1, s.Relay.Count(testkit.Link, "nearcache-link"), "links")
			s.Direct.OK("SET", "kept", "new")
			scene.UntilReply(t, s.Client, testkit.Bulk("new"), "GET", "kept")
		})
	}
}

func TestWhileRedisIsSilentCommandsDoNotEachWaitOutTheTimeout(t *testing.T) {
	t.Parallel()
	s := newStallScene(t, scene.New)
	s.CacheOld("k")
	s.Redis.Freeze()
	untilOthersFailAtOnce(t, s.Client)
	start := time.Now()
	for range 5 {
		for _, args := range [][]string{{"GET", "k"}, {"INCR", "n"}, {"EVAL", "return 1", "0"}, {"BLPOP", "list", "0"}} {
			require.Contains(t, s.Client.Do(args...), proxyErrorPrefix)
			require.Contains(t, s.Proxy.Dial().Do(args...), proxyErrorPrefix)
		}
	}
	assert.Less(t, time.Since(start), 4*stallTimeout, "40 commands")
	s.Redis.Thaw()
	scene.AssertServiceResumes(t, s.Client)
	assert.True(t, s.Direct.Do("GET", "n").IsNil())
}

func TestALinkThatStaysSilentWhileRedisAnswersOthersIsReplaced(t *testing.T) {
	t.Parallel()
	s := newStallScene(t, scene.New)
	s.CacheOld("k")
	for _, client := range s.Redis.Clients() {
		if client["name"] == "nearcache-link" {
			s.Relay.Hold(testkit.FromRedis, func(sent string) bool { return testkit.Link(sent) && testkit.Sent("REDIRECT", client["id"])(sent) })
		}
	}
	s.Direct.OK("SET", "k", "new")
	testkit.Eventually(t, "there is a new link", func() bool { return s.Relay.Count(testkit.Link, "nearcache-link") > 1 })
	scene.UntilReply(t, s.Client, testkit.Bulk("new"), "GET", "k")
}
