package redis_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/differential"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

func TestRandomPipelinesGetTheSameBytesAsFromRedis(t *testing.T) {
	t.Parallel()
	strict := []string{"--consistency", "strict"}
	if testkit.ClusterOfOne() {
		// Most keys here are absent, which strict mode does not store on a Cluster. At this size, filling goes on regardless.
		strict = append(strict, "--size", "1024")
	}
	setups := []struct {
		name     string
		password bool
		flags    []string
	}{
		{name: "tracked"},
		{name: "tracked with a password", password: true},
		{name: "strict", flags: strict},
		{name: "ttl", flags: []string{"--consistency", "ttl"}},
		{name: "a small cache and several lanes", flags: []string{"--size", "8", "--pool-size", "3"}},
	}
	for i, setup := range setups {
		t.Run(setup.name, func(t *testing.T) {
			t.Parallel()
			deadline := time.Now().Add(testkit.Soak(t, 0) / time.Duration(len(setups)))
			for seed := i; seed == i || time.Now().Before(deadline); seed += len(setups) {
				t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
					compareWithRedis(t, uint64(seed), setup.password, setup.flags)
				})
			}
		})
	}
}

func compareWithRedis(t *testing.T, seed uint64, password bool, flags []string) {
	t.Helper()
	const rounds = 600
	// Redis ends a blocking command on its next tick.
	args, url, pipelines := []string{"--hz", "500"}, "redis://", "everything"
	var login []string
	if password {
		if testkit.ServerIs("valkey-9") {
			t.Skip("before a login it does not name an unknown command, which is how the end of a pipeline is found")
		}
		args, login = append(args, "--requirepass", "secret"), []string{"secret"}
		url, pipelines = "redis://default:secret@", "logged-in"
	}
	reference, backend := testkit.StartReference(t, args...), testkit.StartRedis(t, args...)
	if password {
		// Clients would come to a difference that the manual lists: a database that their user may not select.
		for _, server := range []*testkit.Redis{reference, backend} {
			c := testkit.Dial(t, server.Addr)
			c.OK("AUTH", "secret")
			for _, user := range []string{"bare", "reader", "selective"} { // in Redis 6, @connection lacks SELECT
				c.OK("ACL", "SETUSER", user, "+select")
			}
		}
	}
	proxy := testkit.StartProxy(t, url+backend.Addr, flags...)
	proxy.Login = login

	differential.Run(t, differential.Load(t, seed, scene.CommandGrammar), differential.Options{
		Reference: reference.Addr, Subject: proxy.Addr, Rounds: rounds,
		Setup: "users", Greeting: "greeting", Pipelines: pipelines, Rereads: "cached",
		Interleaved: "interleaved-with-state",
	})

	assert.Equal(t, reference.Do("DEBUG", "DIGEST"), backend.Do("DEBUG", "DIGEST"), "the data at the end")
	assert.Greater(t, proxy.Stat("hits"), rounds/10)
}

func TestEveryCachedReadHitsWithTheBytesOfRedis(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"2", "3"} {
		t.Run("RESP"+protocol, func(t *testing.T) {
			t.Parallel()
			s := scene.New(t)
			s.Client.Do("HELLO", protocol)
			s.Direct.Do("HELLO", protocol)
			grammar := differential.Load(t, 1, scene.CommandGrammar)
			// The first pass finds every key absent, the later ones data that has changed.
			for range 3 {
				for _, read := range grammar.Each("cached") {
					want := s.Direct.Do(read...)
					if want.IsUnknown() && testkit.Before7() {
						continue
					}
					require.Equal(t, want, s.Warm(s.Client, read...), read.String())
				}
				const writes = 400
				var request strings.Builder
				for range writes {
					request.WriteString(testkit.Encode(grammar.Draw("write")[0]...))
				}
				s.Client.Write(request.String())
				for range writes {
					s.Client.Read()
				}
			}
		})
	}
}
