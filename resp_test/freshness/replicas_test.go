package freshness_test

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

const (
	// With few keys and no pause, all reads would stay on the primary.
	replicaKeys = 40
	replicaPace = time.Millisecond
	replicaTurn = 60 // steps of all workers together
)

// replicaContest has workers read and write through a proxy with two replicas, for as long as faults are staged.
type replicaContest struct {
	*scene.Replicated
	history history
	steps   atomic.Int64
	writing sync.RWMutex // held by the test while Redis itself could lose a write
}

func (c *replicaContest) work(id int, stop <-chan struct{}) {
	w := &worker{t: c.T, addr: c.Proxy.Addr, greeting: []string{"HELLO", strconv.Itoa(2 + id%2)}, rng: rand.New(rand.NewPCG(uint64(id), 0))}
	key := func() string { return "key" + strconv.Itoa(w.rng.IntN(replicaKeys)) }
	for {
		select {
		case <-stop:
			return
		case <-time.After(replicaPace):
		}
		step := c.steps.Add(1)
		if w.rng.IntN(12) > 0 || !c.writing.TryRLock() {
			w.read(&c.history, key(), key())
			continue
		}
		w.write(&c.history, key(), fmt.Sprint("step", step))
		c.writing.RUnlock()
	}
}

func (c *replicaContest) awaitTurn() {
	end := c.steps.Load() + replicaTurn
	testkit.Eventually(c.T, "the workers go on", func() bool { return c.steps.Load() >= end })
}

// awaitReads waits until a replica has served some of the workers' reads.
func (c *replicaContest) awaitReads(replica *testkit.Redis) {
	end := c.Reads(replica.Addr) + 5
	testkit.Eventually(c.T, replica.Addr+" serves reads", func() bool { return c.Reads(replica.Addr) >= end })
}

// requireLinearizableWithReplicas delays each replica, freezes the first, and then calls failover to promote the second.
func requireLinearizableWithReplicas(t *testing.T, s *scene.Replicated, failover func(c *replicaContest)) {
	t.Helper()
	c := &replicaContest{Replicated: s, history: history{start: time.Now(), byKey: map[string][]porcupine.Operation{}}}
	first := &worker{t: t, addr: s.Proxy.Addr, greeting: []string{"PING"}, rng: rand.New(rand.NewPCG(1, 1))}
	for i := range replicaKeys {
		first.write(&c.history, "key"+strconv.Itoa(i), "first")
	}
	stop := make(chan struct{})
	var workers sync.WaitGroup
	finish := sync.OnceFunc(func() { close(stop); workers.Wait() })
	defer finish()
	for id := range 3 {
		workers.Go(func() { c.work(id, stop) })
	}

	for i := range 10 { // briefly and often, since the first script ends all reads from a delayed replica
		replica := s.Replicas[i%2]
		c.awaitReads(replica)
		release := s.Delay(replica)
		c.awaitTurn()
		release()
	}
	c.awaitReads(s.Replicas[0])
	s.Replicas[0].Freeze()
	c.awaitTurn()
	s.Replicas[0].Thaw()
	c.awaitReads(s.Replicas[0])
	failover(c)
	c.awaitReads(s.Replicas[0])
	c.awaitTurn()
	finish()

	require.Positive(t, s.Proxy.Stat("hits"))
	require.Empty(t, c.history.violation(t), "no order of these operations explains what was read")
}

var replicaFlags = []string{"--size", "10", "--lease", "1s"}

func TestReadsFromTheReplicasOfASinglePrimaryAreLinearizable(t *testing.T) {
	t.Parallel()
	testkit.OwnTopology(t)
	s := scene.NewReplicated(t, 2, replicaFlags...)
	requireLinearizableWithReplicas(t, s, func(c *replicaContest) {
		promoted := s.Replicas[1]
		promoted.Do("REPLICAOF", "NO", "ONE")
		promoted.Do("SET", "a write of its own", "so that it needs a full resync")
		c.awaitTurn()
		promoted.Do("REPLICAOF", "127.0.0.1", strconv.Itoa(s.Primary.Port))
		c.awaitReads(promoted)
	})
}

func TestReadsFromTheReplicasOfASentinelsPrimaryAreLinearizable(t *testing.T) {
	t.Parallel()
	testkit.OwnTopology(t)
	s := &scene.Replicated{T: t, Primary: testkit.StartRedis(t)}
	s.Replicas = []*testkit.Redis{testkit.StartReplica(t, s.Primary), testkit.StartReplica(t, s.Primary)}
	s.Replicas[0].Do("CONFIG", "SET", "replica-priority", "0")
	sentinel := testkit.StartSentinel(t, s.Primary)
	s.StartProxy("", append([]string{"--sentinel", sentinel.Addr, "--sentinel-master", testkit.Master}, replicaFlags...)...)
	requireLinearizableWithReplicas(t, s, func(c *replicaContest) {
		c.writing.Lock()
		defer c.writing.Unlock()
		direct := s.Primary.Dial()
		direct.OK("SET", "last", "write")
		require.Equal(t, testkit.Int(2), direct.Do("WAIT", "2", "0"))
		sentinel.Failover()
		testkit.Eventually(t, "the proxy has followed", func() bool { return s.Report(s.Replicas[0].Addr)["primary"] == s.Replicas[1].Addr })
	})
}

func TestReadsFromTheReplicasOfAClusterAreLinearizable(t *testing.T) {
	t.Parallel()
	cluster := testkit.StartCluster(t, 1)
	s := &scene.Replicated{T: t, Primary: cluster.Nodes[0]}
	s.Replicas = []*testkit.Redis{cluster.AddReplica(s.Primary), cluster.AddReplica(s.Primary)}
	s.StartProxy(s.Primary.Addr, replicaFlags...)
	requireLinearizableWithReplicas(t, s, func(c *replicaContest) {
		s.Replicas[1].TakeOver()
		c.awaitReads(s.Primary)
	})
}

func TestHotCountersAreLinearizableWhileReplicasLagAndOneIsKilled(t *testing.T) {
	t.Parallel()
	testkit.OwnTopology(t)
	s, r := scene.NewReplicated(t, 2), newRace(t)
	kill, served := sync.OnceFunc(s.Replicas[0].Kill), s.Reads(s.Replicas[1].Addr)
	r.run(s.Proxy, "2", nil, func() {
		defer s.Delay(s.Replicas[1])()
		time.Sleep(2 * time.Millisecond)
		if r.reads.Load() > 10_000 {
			kill()
		}
	})
	r.requireRefilledHits(s.Proxy)
	require.Greater(t, s.Reads(s.Replicas[1].Addr), served)
	kill()
	s.UntilLeftOut(s.Replicas[0].Addr, "down")
}
