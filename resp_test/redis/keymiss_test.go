package redis_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// missesOf returns the keys of the keymiss events that some commands raise.
func missesOf(redis *testkit.Redis, c *testkit.Client, requests ...string) (keys []string) {
	subscriber := redis.Dial()
	defer subscriber.Close()
	subscriber.Do("SUBSCRIBE", "__keyevent@0__:keymiss")
	for _, request := range requests {
		c.Pipeline(strings.Split(request, ";")...)
	}
	for event := subscriber.Do("PING").Texts(); event[0] == "message"; event = subscriber.Read().Texts() {
		keys = append(keys, event[2])
	}
	return keys
}

func TestKeymissEventsAreThoseThatClientsCause(t *testing.T) {
	t.Parallel()
	requests := []string{"SET {k}a 1", "GET {k}b", "GET {k}b", "MGET {k}a {k}b {k}c", "HGETALL h;GET {k}c;GET {k}a"}
	for range 20 { // so that the key is hot
		requests = append(requests, "GET {k}a")
	}
	requests = append(requests, "DEL {k}a", "GET {k}a", "SET {k}d 1", "DEL {k}d;GET {k}d", "SET {k}a 1")
	for _, mode := range scene.ConsistencyModes {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s := scene.NewBefore(t, testkit.StartRedis(t, "--notify-keyspace-events", "Em"), "--consistency", mode)
			want := missesOf(s.Redis, s.Direct, requests...)
			assert.NotEmpty(t, want)
			assert.Equal(t, want, missesOf(s.Redis, s.Client, requests...))
			assert.Equal(t, testkit.Bulk("1"), s.Warm(s.Client, "GET", "{k}a"))
		})
	}
}

func TestKeymissEventsThatAreTurnedOnLaterAreNoticed(t *testing.T) {
	t.Parallel()
	s := scene.New(t, "--lease", "1s")
	s.Warm(s.Client, "GET", "absent")
	s.Direct.OK("CONFIG", "SET", "notify-keyspace-events", "Em")
	s.Redis.Dial().Do("SUBSCRIBE", "__keyevent@0__:keymiss")
	testkit.Eventually(t, "the probe of a filled key raises no event", func() bool {
		return s.Relay.Count(testkit.All, "OBJECT", "ENCODING", "absent") > 0
	})
	assert.Equal(t, []string{"absent", "absent"}, missesOf(s.Redis, s.Client, "GET absent", "GET absent"))
}

func TestKeymissEventsThatAreTurnedOnThroughTheProxyAreRightAtOnce(t *testing.T) {
	t.Parallel()
	s := scene.New(t)
	s.Warm(s.Client, "GET", "absent")
	s.Client.OK("CONFIG", "SET", "notify-keyspace-events", "Em")
	assert.Equal(t, []string{"absent", "new", "new"}, missesOf(s.Redis, s.Client, "GET absent", "GET new", "GET new"))
}
