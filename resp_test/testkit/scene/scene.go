// Package scene holds what the black-box tests of several folders share: a proxy before one Redis
// (Scene) or before three (Sharded), and the steps that tests take with them.
//
// With NEARCACHE_TEST_PROXY and NEARCACHE_TEST_REDIS set to the host:port of a running proxy and of
// its Redis, nothing is built or started, and only the tests that use testkit.DefaultStack run.
package scene

import (
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

var ConsistencyModes = []string{"tracked", "strict", "ttl"}

// Scene is a proxy that reaches its Redis through a relay, with a client of each.
type Scene struct {
	T              *testing.T
	Redis          *testkit.Redis
	Relay          *testkit.Relay
	Proxy          *testkit.Proxy
	Client, Direct *testkit.Client
}

// New starts a scene in which, unless flags say otherwise, no timer of the proxy runs out:
// an entry that goes, goes for the reason under test.
func New(t *testing.T, flags ...string) *Scene {
	t.Helper()
	return NewBefore(t, testkit.StartRedis(t), flags...)
}

// NewBefore is New with a Redis of the test's choosing.
func NewBefore(t *testing.T, redis *testkit.Redis, flags ...string) *Scene {
	t.Helper()
	relay := testkit.StartRelay(t, redis.Addr)
	timers := []string{"--ttl", "10m", "--lease", "10m", "--redis-timeout", "10m"}
	proxy := testkit.StartProxy(t, relay.Addr, append(timers, flags...)...)
	if !slices.Contains(flags, "ttl") && proxy.Stat("max_entries") > 0 {
		proxy.WaitTracking("on")
	}
	return &Scene{T: t, Redis: redis, Relay: relay, Proxy: proxy, Client: proxy.Dial(), Direct: redis.Dial()}
}

// InEveryMode runs a test in a scene of its own for each --consistency.
func InEveryMode(t *testing.T, test func(t *testing.T, s *Scene)) {
	t.Helper()
	for _, mode := range ConsistencyModes {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			test(t, New(t, "--consistency", mode))
		})
	}
}

// Read runs a command and reports whether the proxy answered it from memory.
func (s *Scene) Read(c *testkit.Client, args ...string) (reply testkit.Reply, hit bool) {
	s.T.Helper()
	before := s.Proxy.Info()
	reply = c.Do(args...)
	after := s.Proxy.Info()
	return reply, after.Int(s.T, "hits") > before.Int(s.T, "hits") && after["misses"] == before["misses"]
}

// Hits reports whether the scene's client gets a hit.
func (s *Scene) Hits(args ...string) bool {
	s.T.Helper()
	_, hit := s.Read(s.Client, args...)
	return hit
}

// Warm repeats a read until it is a hit, and returns that hit. Twice may not be enough, since the
// invalidation for an earlier write can still be on its way.
func (s *Scene) Warm(c *testkit.Client, args ...string) testkit.Reply {
	s.T.Helper()
	c.Do(args...)
	var reply testkit.Reply
	testkit.Eventually(s.T, fmt.Sprintf("%q is a hit", args), func() (hit bool) {
		reply, hit = s.Read(c, args...)
		return hit
	})
	return reply
}

// CachesAbsentKeys is false in strict mode on a Cluster, where a key can appear on a node that is taking
// over its slot, and that reports to nobody.
func (s *Scene) CachesAbsentKeys() bool {
	return !testkit.ClusterOfOne() || s.Proxy.Info()["consistency"] != "strict"
}

// CacheOld sets a key to "old", and has it cached for the scene's client.
func (s *Scene) CacheOld(key string) {
	s.T.Helper()
	s.Direct.OK("SET", key, "old")
	require.Equal(s.T, testkit.Bulk("old"), s.Warm(s.Client, "GET", key))
}

// DialWith returns a new client of the proxy that has run a command, such as SELECT or AUTH.
func (s *Scene) DialWith(args ...string) *testkit.Client {
	s.T.Helper()
	c := s.Proxy.Dial()
	reply := c.Do(args...)
	require.False(s.T, reply.IsError(), "%q: %q", args, reply)
	return c
}

// UntilNewClientIsRefused waits until the proxy has forgotten that Redis accepted a login.
func (s *Scene) UntilNewClientIsRefused(args ...string) {
	s.T.Helper()
	testkit.Eventually(s.T, fmt.Sprintf("%q is refused", args), func() bool {
		c := s.Proxy.Dial()
		defer c.Close()
		return c.Do(args...).IsError()
	})
}

// HoldFill sends GET key for a client, and returns once Redis has run it and its reply is held.
func (s *Scene) HoldFill(c *testkit.Client, key string) *testkit.Gate {
	s.T.Helper()
	gate := s.Relay.Hold(testkit.FromRedis, testkit.Sent("GET", key))
	before := s.Redis.Calls("get")
	c.Send("GET", key)
	testkit.Eventually(s.T, "Redis has run the fill", func() bool { return s.Redis.Calls("get") > before })
	return gate
}

// NewLimited is New in front of a service without RESET and REDIRECT, which tracks only in RESP3.
func NewLimited(t *testing.T, flags ...string) *Scene {
	t.Helper()
	redis := testkit.StartRedis(t)
	relay := testkit.StartRelay(t, testkit.StartLimitedService(t, redis.Addr).Addr)
	timers := []string{"--ttl", "10m", "--lease", "10m", "--redis-timeout", "10m"}
	proxy := testkit.StartProxy(t, relay.Addr, append(timers, flags...)...)
	proxy.WaitTracking("on")
	return &Scene{T: t, Redis: redis, Relay: relay, Proxy: proxy, Client: proxy.Dial(), Direct: redis.Dial()}
}

// WithAndWithoutReset runs a test in front of a plain Redis, and of a service that has no RESET.
func WithAndWithoutReset(t *testing.T, test func(t *testing.T, s *Scene)) {
	t.Helper()
	for name, start := range map[string]func(*testing.T, ...string) *Scene{"with RESET": New, "without": NewLimited} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, start(t))
		})
	}
}

func (s *Scene) UntilLoginIs(state string) {
	s.T.Helper()
	testkit.Eventually(s.T, "the login is "+state, func() bool { return s.Proxy.Info().Sub("node0")["login"] == state })
}

// KillAtRedis has Redis close the connections that bear a name.
func (s *Scene) KillAtRedis(name string) {
	s.T.Helper()
	killed := 0
	for _, client := range s.Redis.Clients() {
		if client["name"] == name {
			s.Direct.Do("CLIENT", "KILL", "ID", client["id"])
			killed++
		}
	}
	require.Positive(s.T, killed, "no connection is named %s", name)
}

// RequireDirectWriteSeen checks that a key is cached and that a direct write to it is seen.
func (s *Scene) RequireDirectWriteSeen() {
	s.T.Helper()
	s.CacheOld("probe")
	s.Direct.OK("SET", "probe", "new")
	UntilReply(s.T, s.Client, testkit.Bulk("new"), "GET", "probe")
}
