package testkit

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const clusterSlots = 16384

// Cluster is a real Redis Cluster, in which the loss of one node leaves the others serving.
type Cluster struct {
	// Nodes are the first primaries, in the order of their slots, and then the nodes added later.
	Nodes []*Redis

	t    testing.TB
	args []string
}

// StartCluster starts primaries with equal shares of the slots, and waits until all serve.
// Every node gets the arguments, as with StartRedis.
func StartCluster(t testing.TB, primaries int, args ...string) *Cluster {
	t.Helper()
	OwnTopology(t)
	c := &Cluster{t: t, args: append([]string{
		"--cluster-enabled", "yes", "--cluster-require-full-coverage", "no", "--cluster-replica-validity-factor", "0",
	}, args...)}
	if !Lacks(t, "CONFIG SET cluster-allow-replica-migration no") {
		c.args = append(c.args, "--cluster-allow-replica-migration", "no")
	}
	for i := range primaries {
		node := StartRedis(t, c.args...)
		node.AddSlots(i, primaries)
		require.Equal(t, OK, node.Do("CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(i+1)))
		c.meet(node)
	}
	c.waitServing()
	return c
}

// AddSlots gives a Cluster's node one of so many equal shares of the slots.
func (r *Redis) AddSlots(share, shares int) {
	r.t.Helper()
	// Redis 6 has no ADDSLOTSRANGE.
	command := []string{"CLUSTER", "ADDSLOTS"}
	for slot := share * clusterSlots / shares; slot < (share+1)*clusterSlots/shares; slot++ {
		command = append(command, strconv.Itoa(slot))
	}
	require.Equal(r.t, OK, r.Do(command...))
}

// meet introduces node to every other, which is quicker than gossip.
func (c *Cluster) meet(node *Redis) {
	c.t.Helper()
	for _, other := range c.Nodes {
		require.Equal(c.t, OK, node.Do("CLUSTER", "MEET", "127.0.0.1", strconv.Itoa(other.Port)))
	}
	c.Nodes = append(c.Nodes, node)
}

func (c *Cluster) waitServing() {
	c.t.Helper()
	for _, node := range c.Nodes {
		client := node.Dial()
		Eventually(c.t, node.Addr+" knows the whole Cluster", func() bool {
			info, nodes := ParseInfo(client.Do("CLUSTER", "INFO").Text()), client.Do("CLUSTER", "NODES").Text()
			return info["cluster_state"] == "ok" && info.Int(c.t, "cluster_slots_ok") == clusterSlots &&
				info.Int(c.t, "cluster_known_nodes") == len(c.Nodes) && !strings.Contains(nodes, "handshake")
		})
		client.Close()
	}
}

// AddPrimary adds a primary without slots.
func (c *Cluster) AddPrimary() *Redis {
	c.t.Helper()
	node := StartRedis(c.t, c.args...)
	c.meet(node)
	c.waitServing()
	return node
}

// AddReplica adds a replica of primary, and waits until it is in step and known as one.
func (c *Cluster) AddReplica(primary *Redis) *Redis {
	c.t.Helper()
	node, id := newServer(c.t, c.args), nodeID(primary)
	node.Start()
	c.meet(node)
	Eventually(c.t, "the replica knows its primary", func() bool { return node.Do("CLUSTER", "REPLICATE", id) == OK })
	c.waitServing()
	Eventually(c.t, "the replica is in step, and all know of it", func() bool {
		return node.Info("replication")["master_link_status"] == "up" && !slices.ContainsFunc(c.Nodes, func(other *Redis) bool {
			return !strings.Contains(string(other.Do("CLUSTER", "REPLICAS", id)), node.Addr+"@")
		})
	})
	return node
}

// TakeOver has a Cluster's replica replace its primary in a planned failover, and returns once it has.
func (r *Redis) TakeOver() {
	r.t.Helper()
	Eventually(r.t, "the replica is in step", func() bool { return r.Info("replication")["master_link_status"] == "up" })
	// Primaries refuse their vote for a while after a failover, so it may take several requests.
	pending := func() int {
		return strings.Count(r.Logs(), "Manual failover user request") - strings.Count(r.Logs(), "Manual failover timed out")
	}
	before := pending()
	Eventually(r.t, "the replica takes over", func() bool {
		if pending() == before {
			r.Do("CLUSTER", "FAILOVER")
		}
		return r.Info("replication")["role"] == "master"
	})
}

func nodeID(node *Redis) string { return node.Do("CLUSTER", "MYID").Text() }

// Owner returns the primary of key's slot, as the first running node sees it.
func (c *Cluster) Owner(key string) *Redis {
	c.t.Helper()
	asked := c.Nodes[slices.IndexFunc(c.Nodes, (*Redis).Running)]
	slot := c.number(asked.Do("CLUSTER", "KEYSLOT", key))
	for _, span := range asked.Do("CLUSTER", "SLOTS").Elements() {
		parts := span.Elements()
		if c.number(parts[0]) <= slot && slot <= c.number(parts[1]) {
			port := c.number(parts[2].Elements()[1])
			return c.Nodes[slices.IndexFunc(c.Nodes, func(node *Redis) bool { return node.Port == port })]
		}
	}
	require.FailNow(c.t, "no node has the slot of "+key)
	return nil
}

func (c *Cluster) number(reply Reply) int {
	c.t.Helper()
	n, err := strconv.Atoi(reply.Text())
	require.NoError(c.t, err)
	return n
}

// Move is a slot on its way from one primary to another.
type Move struct {
	cluster  *Cluster
	slot     string
	from, to *Redis
}

// BeginMove opens the move of key's slot to a primary, and moves no key yet.
func (c *Cluster) BeginMove(key string, to *Redis) *Move {
	c.t.Helper()
	m := &Move{cluster: c, slot: to.Do("CLUSTER", "KEYSLOT", key).Text(), from: c.Owner(key), to: to}
	require.Equal(c.t, OK, to.Do("CLUSTER", "SETSLOT", m.slot, "IMPORTING", nodeID(m.from)))
	require.Equal(c.t, OK, m.from.Do("CLUSTER", "SETSLOT", m.slot, "MIGRATING", nodeID(to)))
	return m
}

// Migrate moves some keys of the slot.
func (m *Move) Migrate(keys ...string) {
	m.cluster.t.Helper()
	args := []string{"MIGRATE", "127.0.0.1", strconv.Itoa(m.to.Port), "", "0", strconv.FormatInt(Patience.Milliseconds(), 10)}
	if m.to.password != "" {
		args = append(args, "AUTH", m.to.password)
	}
	reply := m.from.Do(slices.Concat(args, []string{"KEYS"}, keys)...)
	require.False(m.cluster.t, reply.IsError(), "MIGRATE: %q", reply)
}

// Finish moves the keys that are left, and tells every primary of the new owner.
func (m *Move) Finish() {
	t := m.cluster.t
	t.Helper()
	for {
		keys := m.from.Do("CLUSTER", "GETKEYSINSLOT", m.slot, "100").Texts()
		if len(keys) == 0 {
			break
		}
		m.Migrate(keys...)
	}
	id := nodeID(m.to)
	// Each is told once: a second time would make the new owner end the slot's subscriptions.
	others := slices.DeleteFunc(slices.Clone(m.cluster.Nodes), func(node *Redis) bool { return node == m.to || node == m.from })
	for _, node := range slices.Concat([]*Redis{m.to, m.from}, others) {
		// A node that has lost its last slot may become a replica at any moment.
		if node.Running() && node.Do("CLUSTER", "SETSLOT", m.slot, "NODE", id) != OK {
			require.Equal(t, "slave", node.Info("replication")["role"], "a primary refuses the slot's new owner")
		}
	}
	// The new owner's claim must outrank all others, or late gossip would take the slot back.
	Eventually(t, "the new owner's claim is the newest everywhere", func() bool {
		epoch := ParseInfo(m.to.Do("CLUSTER", "INFO").Text())["cluster_my_epoch"]
		return !slices.ContainsFunc(m.cluster.Nodes, func(node *Redis) bool {
			if !node.Running() || ParseInfo(node.Do("CLUSTER", "INFO").Text())["cluster_current_epoch"] == epoch {
				return false
			}
			m.to.Do("CLUSTER", "BUMPEPOCH")
			return true
		})
	})
}
