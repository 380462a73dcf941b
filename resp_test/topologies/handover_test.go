package topologies_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// listener is a client that is to hear of each round of a talker once, and in order.
type listener struct {
	*testkit.Client
	name string
	last string // the end of what it hears, with # for the round
}

// talk sends some commands round after round, with # for the round's number, until stop is called.
func talk(t *testing.T, c *testkit.Client, lines ...string) (stop func() (rounds int)) {
	stopping, done := make(chan struct{}), make(chan int, 1)
	go func() {
		round := 0
		defer func() { done <- round }()
		for stopped := false; !stopped; round++ {
			select {
			case <-stopping:
				stopped = true
			case <-time.After(5 * time.Millisecond):
			}
			for _, line := range lines {
				reply, err := c.TryDo(strings.Fields(strings.ReplaceAll(line, "#", strconv.Itoa(round)))...)
				if !assert.NoError(t, err, line) || !assert.False(t, reply.IsError(), "%s: %s", line, reply) {
					return
				}
			}
		}
	}()
	return func() int {
		close(stopping)
		return <-done
	}
}

// requireUnnoticed has clients wait and listen on the node of key while change takes that node's keys away.
func requireUnnoticed(t *testing.T, s *scene.Sharded, key string, change func()) {
	t.Helper()
	c, tag := s.Proxy.Dial(), "{"+key+"}"
	lines := []string{"PUBLISH news #", "RPUSH " + tag + "jobs #", "SET " + tag + "# v"}
	subscriptions := map[string]string{"SUBSCRIBE news": "#", "PSUBSCRIBE n*ws": "#", "SUBSCRIBE __keyevent@0__:set": tag + "#"}
	if !testkit.Lacks(t, "SPUBLISH news x") {
		lines, subscriptions["SSUBSCRIBE "+tag+"news"] = append(lines, "SPUBLISH "+tag+"news #"), "#"
	}
	var listeners []listener
	for subscription, last := range subscriptions {
		for _, protocol := range []string{"2", "3"} {
			l := listener{Client: s.Proxy.Dial(), name: subscription + " in RESP" + protocol, last: last}
			l.Pipeline("HELLO "+protocol, subscription)
			listeners = append(listeners, l)
		}
	}
	waiter, worker := s.Proxy.Dial(), s.Proxy.Dial()
	waiter.Send("BLPOP", tag+"rare", "0")
	node := s.Cluster.Owner(key)
	scene.UntilBlocked(t, node, 1)
	stopTalker := talk(t, s.Proxy.Dial(), lines...)
	stopWorker := talk(t, worker, "BRPOPLPUSH "+tag+"jobs "+tag+"done 0.1")
	former := c.Do("GET_SHARD", key)
	jobsDone := func() int { return len(c.Do("LRANGE", tag+"done", "0", "-1").Elements()) }
	awaitRounds := func() {
		goal := 10 + jobsDone()
		testkit.Eventually(t, "the worker gets jobs", func() bool { return jobsDone() >= goal })
	}
	awaitRounds()
	change()
	testkit.Eventually(t, "the proxy has followed", func() bool { return c.Do("GET_SHARD", key) != former })
	awaitRounds()
	rounds := stopTalker()
	scene.UntilReply(t, c, testkit.Int(rounds), "LLEN", tag+"done")
	stopWorker()

	c.Do("RPUSH", tag+"rare", "job")
	assert.Equal(t, []string{tag + "rare", "job"}, waiter.Read().Texts())
	demoted := node.Info("replication")["role"] != "master"
	for _, l := range listeners {
		// A node that becomes a replica ends its shard subscriptions, and then still accepts the SPUBLISH that was on its way.
		mayMiss := strings.HasPrefix(l.name, "SSUBSCRIBE") && demoted
		for round := 0; round < rounds; round++ {
			heard := l.Read().Texts()
			if mayMiss && heard[len(heard)-1] == strconv.Itoa(round+1) {
				round, mayMiss = round+1, false
			}
			require.Equal(t, strings.ReplaceAll(l.last, "#", strconv.Itoa(round)), heard[len(heard)-1], l.name)
		}
		assert.Contains(t, strings.ToLower(string(l.Do("PING"))), "pong", "%s, after %d rounds", l.name, rounds)
		l.Close()
	}
}

// home returns the node that gets the subscriptions, and a key of it.
func home(t *testing.T, s *scene.Sharded) (*testkit.Redis, string) {
	t.Helper()
	c := s.Proxy.Dial()
	defer c.Close()
	port := testkit.ParseInfo(c.Do("INFO", "server").Text()).Int(t, "tcp_port")
	key := scene.KeyOwnedBy(t, c, testkit.Loopback(port), "k")
	return s.Cluster.Owner(key), key
}

func TestBlockedClientsAndSubscribersNoticeNothingOfAPlannedFailover(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t, withNotifications...).WithProxy("--redis-timeout", "30s")
	primary, key := home(t, s)
	replica := s.Cluster.AddReplica(primary)
	requireUnnoticed(t, s, key, replica.TakeOver)
}

func TestBlockedClientsAndSubscribersNoticeNothingWhenTheirNodeIsDrained(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t, withNotifications...)
	small, key := s.Cluster.AddPrimary(), "k"
	s.Cluster.BeginMove(key, small).Finish()
	s.Nodes = append(s.Nodes, small)
	s.WithProxy()
	requireUnnoticed(t, s, key, func() {
		s.Cluster.BeginMove(key, s.Cluster.AddPrimary()).Finish()
	})
	testkit.Eventually(t, "the proxy has let go of the node", func() bool { return !strings.Contains(string(small.Do("CLIENT", "LIST")), "nearcache") })
}

func TestBlockedClientsAndSubscribersNoticeNothingWhenTheirSlotMoves(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t, withNotifications...).WithProxy()
	key := s.KeyPerNode("k")[0]
	requireUnnoticed(t, s, key, func() { s.Cluster.BeginMove(key, s.Nodes[1]).Finish() })
}

func TestABlockedCommandKeepsItsDeadlineAtItsNewNode(t *testing.T) {
	t.Parallel()
	s := scene.NewShardedCluster(t).WithProxy()
	waiter, key := s.Proxy.Dial(), s.KeyPerNode("k")[0]
	monitor := s.Nodes[1].Dial()
	monitor.OK("MONITOR")
	sent := time.Now()
	waiter.Send("BLPOP", key, "1000")
	scene.UntilBlocked(t, s.Nodes[0], 1)
	blocked := time.Now()
	require.True(t, waiter.Unanswered())
	waited := time.Since(blocked)
	s.Cluster.BeginMove(key, s.Nodes[1]).Finish()
	var timeout string
	testkit.Eventually(t, "the command arrives", func() (found bool) {
		_, timeout, found = strings.Cut(monitor.Read().Text(), `"BLPOP" "`+key+`" `)
		return found
	})
	left, err := time.ParseDuration(strings.Trim(timeout, `"`) + "s")
	require.NoError(t, err)
	assert.Less(t, left, 1000*time.Second-waited+time.Millisecond)
	assert.Greater(t, left, 1000*time.Second-time.Since(sent)-time.Millisecond)
}
