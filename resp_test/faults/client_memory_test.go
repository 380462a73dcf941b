package faults_test

import (
	"net"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

func TestAllClientsTogetherAreHeldToOneBound(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t, "--client-output-buffer-limit", "pubsub", "0", "0", "0")
	proxy := testkit.StartProxy(t, redis.Addr, "--max-memory-clients", "8mb")
	subscribe := func(channel string) *testkit.Client {
		c := proxy.Dial()
		require.NoError(t, c.Conn.(*net.TCPConn).SetReadBuffer(64<<10))
		c.Do("SUBSCRIBE", channel)
		return c
	}
	direct, message := redis.Dial(), strings.Repeat("m", 64<<10)
	publish := func(channel string, count int) {
		direct.Do("EVAL", "for _ = 1, ARGV[2] do redis.call('PUBLISH', ARGV[1], ARGV[3]) end", "0", channel, strconv.Itoa(count), message)
	}

	little := subscribe("quiet")
	publish("quiet", 16)
	for range 3 {
		subscribe("busy")
	}
	publish("busy", 400) // each is far within --client-buffer-limit
	testkit.Eventually(t, "the three are dropped", func() bool { return proxy.Stat("dropped_clients") == 3 })
	proxy.WaitForLog("--max-memory-clients")
	for range 16 {
		require.Len(t, little.Read().Elements()[2].Text(), len(message), "the client that holds little is spared")
	}

	direct.OK("SET", "large", strings.Repeat("v", 16*testkit.MB))
	assert.Len(t, proxy.Dial().Do("GET", "large").Text(), 16*testkit.MB, "a client that reads may pass the bound")
}
