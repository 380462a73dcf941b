package redis_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// Celery ends old subscriptions, begins a new one and causes its message, without waiting for a confirmation.
func TestAPipelineOfSubscriptionsReachesRedisInOneRoundTrip(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Client.Do("SUBSCRIBE", "first")
	gate := s.Relay.Hold(testkit.FromRedis, testkit.Sent("SUBSCRIBE", "first"))
	s.Client.Write("UNSUBSCRIBE first\r\nUNSUBSCRIBE first\r\nPSUBSCRIBE other*\r\nPUNSUBSCRIBE\r\nSUBSCRIBE result\r\n")
	testkit.Eventually(t, "the last subscription has begun", func() bool {
		return s.Direct.Do("PUBSUB", "NUMSUB", "result").Elements()[1] == testkit.Int(1)
	})
	s.Direct.Do("PUBLISH", "result", "42")
	gate.Release()
	for _, kind := range []string{"unsubscribe", "unsubscribe", "psubscribe", "punsubscribe", "subscribe", "message"} {
		require.Equal(t, kind, s.Client.Read().Texts()[0])
	}
}

// subscriptionPipeline returns random commands of the SUBSCRIBE family, among them refused ones, and a few others.
// Each family has one channel, since Redis ends several in no fixed order.
func subscriptionPipeline(rng *rand.Rand, hasChannelRights bool) string {
	lines := []string{
		"SUBSCRIBE a", "SUBSCRIBE a a", "SUBSCRIBE", "UNSUBSCRIBE", "UNSUBSCRIBE a b", "PSUBSCRIBE p*", "PUNSUBSCRIBE", "PUNSUBSCRIBE p*",
		"SSUBSCRIBE s", "SUNSUBSCRIBE", "SUNSUBSCRIBE s", "PING", "LRANGE list 0 -1",
	}
	if hasChannelRights {
		lines = append(lines, "SUBSCRIBE denied", "SUBSCRIBE a denied", "PSUBSCRIBE denied*", "SSUBSCRIBE denied")
	}
	var pipeline strings.Builder
	for range 200 {
		pipeline.WriteString(lines[rng.IntN(len(lines))] + "\r\n")
	}
	return pipeline.String()
}

func TestRandomPipelinesOfSubscriptionsAreAnsweredAsByRedis(t *testing.T) {
	t.Parallel()
	s, reference := scene.New(t), testkit.StartReference(t)
	hasChannelRights := false // Redis 6.0 has none
	for _, admin := range []*testkit.Client{s.Direct, reference.Dial()} {
		admin.OK("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all")
		hasChannelRights = admin.Do("ACL", "SETUSER", "app", "resetchannels", "&a", "&p*", "&s") == testkit.OK
		admin.Do("RPUSH", "list", "subscribe", "a", "1")
	}
	converse := func(c *testkit.Client, protocol int, pipeline string) string {
		c.Do("HELLO", fmt.Sprint(protocol), "AUTH", "app", "secret")
		c.Write(pipeline + "QUIT\r\n")
		return c.ReadToEnd()
	}
	for seed := range 20 {
		pipeline, protocol := subscriptionPipeline(rand.New(rand.NewPCG(uint64(seed), 0)), hasChannelRights), 2+seed%2
		require.Equal(t, converse(reference.Dial(), protocol, pipeline), converse(s.Proxy.Dial(), protocol, pipeline), "seed %d", seed)
	}
}
