package faults_test

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// repointing is a proxy in front of a name that can be pointed from one server to another. The two share
// no data, so each reply shows where it came from.
type repointing struct {
	*scene.Scene
	service *testkit.Service
	next    *testkit.Redis
}

func newRepointing(t *testing.T, flags ...string) *repointing {
	t.Helper()
	old, next := testkit.StartRedis(t), testkit.StartRedis(t)
	old.Do("SET", "k", "old")
	next.Do("SET", "k", "new")
	service := testkit.StartService(t, old.Addr)
	proxy := testkit.StartProxy(t, service.Addr, append([]string{"--ttl", "10m", "--lease", "10m"}, flags...)...)
	return &repointing{&scene.Scene{T: t, Redis: old, Proxy: proxy, Client: proxy.Dial(), Direct: old.Dial()}, service, next}
}

// demote makes a server a replica of nothing, so it keeps its data.
func demote(t *testing.T, direct *testkit.Client) {
	t.Helper()
	direct.OK("REPLICAOF", "127.0.0.1", strconv.Itoa(testkit.FreePort(t)))
}

func TestWhenANameIsRepointedAllConnectionsMoveAndEntriesGo(t *testing.T) {
	t.Parallel()
	for _, mode := range scene.ConsistencyModes {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			r := newRepointing(t, "--consistency", mode)
			subscriber := r.DialWith("SUBSCRIBE", "news")
			r.Client.Pipeline("SET w 1", "EVAL return(1) 0", "MULTI", "EXEC")
			r.Warm(r.Client, "GET", "k")

			demote(t, r.Direct)
			require.Contains(t, r.Client.Do("SET", "w", "2"), "READONLY", "the name has not moved yet")
			r.service.Repoint(r.next.Addr)

			scene.UntilReply(t, r.Client, testkit.Bulk("new"), "GET", "k")
			r.Client.OK("SET", "w", "3")
			assert.Empty(t, subscriber.ReadToEnd())
			assert.Equal(t, testkit.Bulk("3"), r.Client.Do("EVAL", "return redis.call('GET','w')", "0"))
			assert.Equal(t, []testkit.Reply{testkit.Int(4)}, r.Client.Pipeline("MULTI", "INCR w", "EXEC")[2].Elements())
			assert.Equal(t, testkit.Bulk("new"), r.Warm(r.Client, "GET", "k"))
			testkit.Eventually(t, "the old server is left alone", func() bool {
				return testkit.ParseInfo(r.Direct.Do("INFO", "clients").Text())["connected_clients"] == "1"
			})
		})
	}
}

func TestAClientWhoseWriteReachesTheNewPrimaryReadsFromThereToo(t *testing.T) {
	t.Parallel()
	r := newRepointing(t)
	r.Warm(r.Client, "GET", "k")
	demote(t, r.Direct)
	r.service.Repoint(r.next.Addr)
	scene.UntilReply(t, r.Client, testkit.OK, "SET", "k", "written")
	assert.Equal(t, testkit.Bulk("written"), r.Client.Do("GET", "k"))
}

func TestAFailoverIsFollowedThoughTheProxyHasNoLogin(t *testing.T) {
	t.Parallel()
	old, next := testkit.StartRedis(t, "--requirepass", "secret"), testkit.StartRedis(t, "--requirepass", "secret")
	service := testkit.StartService(t, old.Addr)
	c := testkit.StartProxy(t, service.Addr).Dial()
	c.OK("AUTH", "secret")
	c.OK("SET", "k", "old")
	demote(t, old.Dial())
	service.Repoint(next.Addr)
	scene.UntilReply(t, c, testkit.OK, "SET", "k", "new")
	assert.Equal(t, testkit.Bulk("new"), next.Do("GET", "k"))
}

func TestAProxyInFrontOfAReplicaKeepsItsEntriesAndConnections(t *testing.T) {
	t.Parallel()
	r := newRepointing(t)
	demote(t, r.Direct)
	pinned := r.DialWith("WATCH", "k")
	r.Warm(r.Client, "GET", "k")
	before := scene.ConnectionsAt(t, r.Direct)
	for range 200 {
		require.Contains(t, r.Client.Do("SET", "w", "v"), "READONLY")
	}
	assert.Less(t, scene.ConnectionsAt(t, r.Direct)-before, 50)
	assert.True(t, r.Hits("GET", "k"))
	pinned.OK("UNWATCH")
	assert.NotContains(t, r.Proxy.Logs(), "new primary")
}
