package topologies_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

var withNotifications = []string{"--notify-keyspace-events", "KE$"}

// requireNotified sets each key twice over, and requires that the subscriber hears of each write before the next.
// A notification that came twice would be taken for that of a later write.
func requireNotified(t *testing.T, c, subscriber *testkit.Client, keys ...string) {
	t.Helper()
	for range 2 {
		for _, key := range keys {
			c.OK("SET", key, "v")
			require.Contains(t, subscriber.Read(), key)
			c.Do("APPEND", key+":other", "v") // no subscription covers this
		}
	}
}

func subscribersOn(node *testkit.Redis) int {
	return strings.Count(node.Do("CLIENT", "LIST").Text(), "flags=P")
}

func TestKeyspaceNotificationsComeFromEveryNodeOnce(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		c, keys := s.Proxy.Dial(), s.KeyPerNode("k")
		c.OK("CONFIG", "SET", "notify-keyspace-events", "KE$")
		for protocol, frame := range map[string]string{"2": "*", "3": ">"} {
			for _, subscription := range [][]string{{"SUBSCRIBE", "__keyevent@0__:set"}, {"PSUBSCRIBE", "__keyspace@*__:k*key"}, {"PSUBSCRIBE", "*:set"}} {
				subscriber := s.Proxy.Dial()
				subscriber.Do("HELLO", protocol)
				subscriber.Do(subscription...)
				requireNotified(t, c, subscriber, keys...)
				for _, key := range keys {
					c.OK("SET", key, "v")
					assert.Equal(t, frame, string(subscriber.Read()[0]))
				}
				if subscription[1] == "*:set" { // a Cluster gives this one to every node
					c.Do("PUBLISH", "news:set", "hi")
					assert.Equal(t, []string{"pmessage", "*:set", "news:set", "hi"}, subscriber.Read().Texts())
					requireNotified(t, c, subscriber, keys...)
				}
				assert.Equal(t, "0", subscriber.Do(strings.Replace(subscription[0], "SUB", "UNSUB", 1)).Texts()[2])
				for _, node := range s.Nodes {
					testkit.Eventually(t, "no subscription is left", func() bool { return subscribersOn(node) == 0 })
				}
				assert.Equal(t, testkit.Pong, subscriber.Do("PING"))
			}
		}
	})
}

func TestKeyspaceNotificationsComeFromEveryNodeWhereSubscribeIsRenamed(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedRing(t, append([]string{"--rename-command", "PSUBSCRIBE", "LISTEN"}, withNotifications...)...).WithProxy()
	subscriber := s.Proxy.Dial()
	subscriber.Do("LISTEN", "__keyevent@*__:set")
	requireNotified(t, s.Proxy.Dial(), subscriber, s.KeyPerNode("k")...)
}

func TestASubscriberWithoutNotificationsTakesOneConnection(t *testing.T) {
	scene.EachSharded(t, func(t *testing.T, s *scene.Sharded) {
		s.Proxy.Dial().Pipeline("SUBSCRIBE news", "PSUBSCRIBE news:*")
		assert.Equal(t, 1, subscribersOn(s.Nodes[0])+subscribersOn(s.Nodes[1])+subscribersOn(s.Nodes[2]))
	})
}

func TestKeyspaceNotificationsComeFromAShardThatWasDownAtFirst(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedRing(t, withNotifications...).WithProxy()
	c, subscriber, keys := s.Proxy.Dial(), s.Proxy.Dial(), s.KeyPerNode("k")
	late := s.Nodes[0]
	if c.Do("GET_SHARD", "nearcache").Text() == late.Addr {
		late = s.Nodes[1]
	}
	late.Stop()
	scene.AwaitNodes(t, s.Proxy, 2)
	subscriber.Do("SUBSCRIBE", "__keyevent@0__:set")
	late.Start()
	testkit.Eventually(t, "the shard has the subscription", func() bool { return subscribersOn(late) == 1 })
	requireNotified(t, c, subscriber, keys...)

	late.Kill()
	assert.Empty(t, subscriber.ReadToEnd(), "it must learn that it may miss some")
}
