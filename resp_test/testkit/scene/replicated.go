package scene

import (
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// Replicated is a proxy that reads from the replicas of one primary.
type Replicated struct {
	T        *testing.T
	Primary  *testkit.Redis
	Replicas []*testkit.Redis
	Proxy    *testkit.Proxy
	Client   *testkit.Client

	links  map[*testkit.Redis]*testkit.Relay // from a replica to its primary
	probes int
}

// NewReplicated starts a primary, so many replicas, and a proxy that uses them all.
func NewReplicated(t *testing.T, replicas int, flags ...string) *Replicated {
	t.Helper()
	s := &Replicated{T: t, Primary: testkit.StartRedis(t)}
	for range replicas {
		s.AddReplica()
	}
	s.StartProxy(s.Primary.Addr, flags...)
	return s
}

// AddReplica starts a replica whose link can be delayed.
func (s *Replicated) AddReplica() *testkit.Redis {
	s.T.Helper()
	if testkit.ClusterOfOne() {
		s.T.Skip("a Cluster's replica must have a direct link, so Clusters have tests of their own")
	}
	link := testkit.StartRelay(s.T, s.Primary.Addr)
	host, port, _ := strings.Cut(link.Addr, ":")
	replica := testkit.StartRedis(s.T, "--replicaof", host, port)
	if s.links == nil {
		s.links = map[*testkit.Redis]*testkit.Relay{}
	}
	s.Replicas, s.links[replica] = append(s.Replicas, replica), link
	return replica
}

// StartProxy starts the scene's proxy, and waits until every replica serves its client.
func (s *Replicated) StartProxy(redisAddr string, flags ...string) {
	s.T.Helper()
	s.Proxy = testkit.StartProxy(s.T, redisAddr, append([]string{"--read-from", "replicas"}, flags...)...)
	s.Client = s.Proxy.Dial()
	s.UntilServing(s.Client, s.Replicas...)
}

// Delay keeps the primary's writes from a replica, which goes on answering, until release is called.
// A node of a Cluster, or one that a Sentinel watches, must have a direct link, so there its writes are paused.
func (s *Replicated) Delay(replica *testkit.Redis) (release func()) {
	s.T.Helper()
	if link := s.links[replica]; link != nil {
		return link.Hold(testkit.FromRedis, testkit.All).Release
	}
	testkit.Needs(s.T, "CLIENT PAUSE 1 WRITE")
	require.Equal(s.T, testkit.OK, replica.Do("CLIENT", "PAUSE", "600000", "WRITE"))
	return func() { replica.Do("CLIENT", "UNPAUSE") }
}

// Link returns the relay between a replica and its primary.
func (s *Replicated) Link(replica *testkit.Redis) *testkit.Relay { return s.links[replica] }

// Report returns the proxy's line about the replica at addr, which is empty if it has none.
func (s *Replicated) Report(addr string) testkit.Info {
	s.T.Helper()
	info := s.Proxy.Info()
	for i := 0; info["replica"+strconv.Itoa(i)] != ""; i++ {
		if line := info.Sub("replica" + strconv.Itoa(i)); line["addr"] == addr {
			return line
		}
	}
	return nil
}

// Reads returns how many reads the replica at addr has served.
func (s *Replicated) Reads(addr string) int {
	s.T.Helper()
	reads, _ := strconv.Atoi(s.Report(addr)["reads"])
	return reads
}

// UntilLeftOut waits until the proxy gives a reason for leaving out the replica at addr, or with "no" none.
func (s *Replicated) UntilLeftOut(addr, why string) {
	s.T.Helper()
	testkit.Eventually(s.T, "left_out of "+addr+" is "+why, func() bool { return s.Report(addr)["left_out"] == why })
}

// UntilServing waits until each of the replicas has served one more of a client's reads. It writes some keys.
func (s *Replicated) UntilServing(c *testkit.Client, replicas ...*testkit.Redis) {
	s.T.Helper()
	var reads []string
	for range 32 {
		s.probes++
		key := "probe:" + strconv.Itoa(s.probes)
		testkit.Eventually(s.T, "a write succeeds", func() bool { return c.Do("SET", key, "v", "EX", "3600") == testkit.OK })
		reads = append(reads, "DUMP "+key) // it is never cached
	}
	for _, replica := range replicas {
		before := s.Reads(replica.Addr)
		testkit.Eventually(s.T, replica.Addr+" serves a read", func() bool {
			c.Pipeline(reads...)
			return s.Reads(replica.Addr) > before
		})
	}
}

// Served runs a read, and reports whether some replica has answered it.
func (s *Replicated) Served(c *testkit.Client, args ...string) (reply testkit.Reply, byReplica bool) {
	s.T.Helper()
	total := func() (reads int) {
		for _, replica := range s.Replicas {
			reads += s.Reads(replica.Addr)
		}
		return reads
	}
	before := total()
	reply = c.Do(args...)
	return reply, total() > before
}

// UntilServed repeats a read until a replica answers it, and returns that reply.
func (s *Replicated) UntilServed(c *testkit.Client, args ...string) (reply testkit.Reply) {
	s.T.Helper()
	testkit.Eventually(s.T, "a replica serves "+strings.Join(args, " "), func() (served bool) {
		reply, served = s.Served(c, args...)
		return served
	})
	return reply
}

// CacheFromReplica sets a key to "old", and has it cached from a replica for the scene's client.
func (s *Replicated) CacheFromReplica(key string) {
	s.T.Helper()
	testkit.Eventually(s.T, key+" is cached from a replica", func() bool {
		s.Client.OK("SET", key, "old")
		s.UntilServed(s.Client, "DUMP", key)
		if _, served := s.Served(s.Client, "GET", key); !served {
			return false
		}
		hits := s.Proxy.Stat("hits")
		return s.Client.Do("GET", key) == testkit.Bulk("old") && s.Proxy.Stat("hits") > hits
	})
}
