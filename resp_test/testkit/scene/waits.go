package scene

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// ReadDespite returns a client's next reply, and opens the gate only if the proxy waits for it.
func ReadDespite(gate *testkit.Gate, c *testkit.Client) testkit.Reply {
	if gate.Delays(c) {
		gate.Release()
	}
	return c.Read()
}

// Settle waits until the proxy has got as far with every client's commands as the gates let it.
func (s *Scene) Settle() {
	s.T.Helper()
	s.Relay.Settle(s.Proxy.Pid())
}

// UntilReply repeats a command until it gets the wanted reply.
func UntilReply(t *testing.T, c *testkit.Client, want testkit.Reply, args ...string) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprintf("%q answers %q", args, want), func() bool { return c.Do(args...) == want })
}

// UntilBlocked waits until so many of Redis's clients are in a blocking command.
func UntilBlocked(t *testing.T, redis *testkit.Redis, clients int) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprint(clients, " clients are blocked"), func() bool {
		return redis.Info("clients").Int(t, "blocked_clients") == clients
	})
}

// AwaitNodes waits until the proxy has so many nodes that are up and, if it wants that, tracking.
func AwaitNodes(t *testing.T, proxy *testkit.Proxy, count int) {
	t.Helper()
	testkit.Eventually(t, "the proxy has "+strconv.Itoa(count)+" nodes up", func() bool {
		info, up := proxy.Info(), 0
		for name := range info {
			node := info.Sub(name)
			if strings.HasPrefix(name, "node") && node["up"] == "1" && node["tracking"] != "lost" {
				up++
			}
		}
		return up == count
	})
}

// AwaitCachedGet reads key until it is answered from the cache, with want.
func AwaitCachedGet(t *testing.T, c *testkit.Client, key string, want testkit.Reply) {
	t.Helper()
	testkit.Eventually(t, "GET "+key+" is a hit with "+strconv.Quote(string(want)), func() bool {
		before := c.ProxyInfo().Int(t, "hits")
		return c.Do("GET", key) == want && c.ProxyInfo().Int(t, "hits") > before
	})
}

// AwaitConsulLists waits until these, and no others, are the healthy instances of a service.
func AwaitConsulLists(t *testing.T, consul *testkit.Consul, service string, healthy ...string) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprint("the healthy instances of ", service, " are ", healthy), func() bool {
		return slices.Equal(consul.Instances(service, true), healthy)
	})
}

// OutageSlack is what a busy machine may add to a promised time.
const OutageSlack = 2 * time.Second

// AssertServiceResumes checks that a client is served within a second from now, and gets hits again.
func AssertServiceResumes(t *testing.T, c *testkit.Client) {
	t.Helper()
	start := time.Now()
	testkit.Eventually(t, "a write succeeds", func() bool { return c.Do("SET", "after", "v") == testkit.OK })
	assert.Less(t, time.Since(start), time.Second+OutageSlack)

	hits := c.ProxyInfo().Int(t, "hits")
	testkit.Eventually(t, "a read hits", func() bool {
		return c.Do("GET", "after") == testkit.Bulk("v") && c.ProxyInfo().Int(t, "hits") > hits
	})
}

// SleepPast waits for a moment that nothing announces. Redis counts in whole milliseconds.
func SleepPast(moment time.Time) {
	time.Sleep(time.Until(moment) + 2*time.Millisecond)
}
