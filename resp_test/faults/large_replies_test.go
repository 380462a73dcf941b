package faults_test

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestAReplyKnownToBeLargeHoldsUpNobody(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--cache-exclude", "*")
	s.Direct.OK("SET", "large", strings.Repeat("x", testkit.MB))
	reader := s.Proxy.Dial()
	reader.Do("GET", "large")
	s.Relay.Cut(testkit.Sent("GET", "large")) // from here on, only the second read has sent that

	gate := s.Relay.Hold(testkit.FromRedis, testkit.Sent("GET", "large"))
	reader.Send("GET", "large")
	gate.WaitCaught()
	assert.Equal(t, testkit.Int(1), s.Client.Do("INCR", "n"))
	assert.Equal(t, testkit.Bulk("1"), s.Client.Do("GET", "n"))
	gate.Release()
	assert.Len(t, reader.Read().Text(), testkit.MB)
}

func TestAReplyThatRedisWillNotSendFailsOnlyItsOwnClient(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--cache-exclude", "*")
	s.Direct.OK("SET", "large", strings.Repeat("x", 4*testkit.MB))
	s.Direct.OK("SET", "small", "v")
	s.Direct.OK("CONFIG", "SET", "client-output-buffer-limit", "normal 1mb 0 0")

	var others sync.WaitGroup
	var stop atomic.Bool
	for i := range 10 {
		c, command := s.Proxy.Dial(), [][]string{{"INCR", "n"}, {"STRLEN", "small"}}[i%2]
		others.Go(func() {
			for !stop.Load() {
				reply, err := c.TryDo(command...)
				if !assert.NoError(t, err) || !assert.False(t, reply.IsError(), "%s: %s", command, reply) {
					return
				}
			}
		})
	}
	const attempts = 10
	for range attempts {
		// Valkey 9 sends the reply to a GET without a copy, which does not count towards the limit.
		assert.Contains(t, s.Client.Do("GETRANGE", "large", "0", "-1"), "ERR nearcache: lost the connection")
	}
	stop.Store(true)
	others.Wait()
	assert.LessOrEqual(t, s.Redis.Calls("getrange"), attempts+1, "only the first, which took the proxy by surprise, is tried again")
}

func TestAClientThatFindsTheLanesForLargeRepliesTakenIsServedAndOutlivesItsConnection(t *testing.T) {
	t.Parallel()
	const keptLanes = 4
	s := scene.New(t, "--cache-exclude", "*")
	s.Direct.OK("SET", "large", strings.Repeat("x", testkit.MB))
	s.Client.Do("GETRANGE", "large", "0", "-1")
	held := testkit.Sent("GETRANGE", "large", "1")
	gate := s.Relay.Hold(testkit.FromRedis, held)
	defer gate.Release()
	for range keptLanes {
		s.Proxy.Dial().Send("GETRANGE", "large", "1", "1")
	}
	testkit.Eventually(t, "all are taken", func() bool { return s.Relay.Open(held) == keptLanes })

	s.Client.Send("GETRANGE", "large", "1", "2")
	testkit.Eventually(t, "its connection is cut", func() bool { return s.Relay.Cut(testkit.Sent("large", "1", "2")) == 1 })
	assert.Contains(t, s.Client.Read(), "ERR nearcache: lost the connection")

	assert.Equal(t, testkit.Bulk("xx"), s.Client.Do("GETRANGE", "large", "2", "3"))
	dialled := s.Relay.Accepted()
	for range 20 {
		assert.Equal(t, testkit.Bulk("xx"), s.Client.Do("GETRANGE", "large", "2", "3"))
	}
	assert.Equal(t, dialled, s.Relay.Accepted(), "the extra lane is used again")
	testkit.Eventually(t, "the extra lane is closed", func() bool { return s.Relay.Open(testkit.Sent("large", "2", "3")) == 0 })
}
