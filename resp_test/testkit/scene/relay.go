package scene

import (
	"testing"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// StartBehindRelay is like New, but leaves the proxy's timers at their defaults.
func StartBehindRelay(t *testing.T, flags ...string) (*testkit.Redis, *testkit.Relay, *testkit.Proxy) {
	t.Helper()
	redis := testkit.StartRedis(t)
	relay := testkit.StartRelay(t, redis.Addr)
	proxy := testkit.StartProxy(t, relay.Addr, flags...)
	proxy.WaitTracking("on")
	return redis, relay, proxy
}

// SendAndHoldReply returns once Redis has run a command whose reply the gate keeps from the proxy.
func SendAndHoldReply(t *testing.T, redis *testkit.Redis, relay *testkit.Relay, c *testkit.Client, command ...string) *testkit.Gate {
	t.Helper()
	before := redis.Calls(command[0])
	gate := relay.Hold(testkit.FromRedis, testkit.Sent(command...))
	c.Send(command...)
	testkit.Eventually(t, "Redis has run "+command[0], func() bool { return redis.Calls(command[0]) > before })
	return gate
}
