package redis_test

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// Celery sends SUBSCRIBE and causes the message without waiting for the confirmation.
func TestAMessageDoesNotOvertakeASubscriptionThatWasSentBeforeIt(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Client.Do("PUBLISH", "warm", "lane")
	var subscriber *testkit.Client
	for i := range 60 {
		if i%3 == 0 { // its first subscription needs a new connection, and the others do not
			subscriber = s.DialWith("PING")
		}
		channel := "result" + strconv.Itoa(i)
		subscriber.Send("SUBSCRIBE", channel)
		require.Equal(t, testkit.Int(1), s.Client.Do("PUBLISH", channel, "done"), channel)
		subscriber.Read()
		require.Equal(t, []string{"message", channel, "done"}, subscriber.Read().Texts())
	}
}

func TestASubscriptionThatHangsDoesNotStopOtherClients(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Client.OK("SET", "k", "old")
	gate := s.Relay.Hold(testkit.ToRedis, testkit.Sent("SUBSCRIBE"))
	subscriber := s.Proxy.Dial()
	subscriber.Send("SUBSCRIBE", "news")
	gate.WaitCaught()
	assert.Equal(t, testkit.Bulk("old"), s.Client.Do("GET", "k"))
	s.Client.OK("SET", "k", "new")
	gate.Release()
	assert.Equal(t, []string{"subscribe", "news", "1"}, subscriber.Read().Texts())
}
