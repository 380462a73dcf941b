package topology

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/topology/ketama"
)

// offline returns a Topology that reaches no node, and so knows only what the test tells it.
func offline(t *testing.T, opts Options) *Topology {
	t.Helper()
	entries, err := cache.New(settings.Only(settings.Changeable{MaxMemory: 1}))
	require.NoError(t, err)
	opts.Backend = backend.Options{
		Timeout: time.Hour, Lease: time.Hour, Cache: entries, Logger: slog.New(slog.DiscardHandler),
		Dial: func(context.Context, string) (net.Conn, error) { return nil, errors.New("offline") },
	}
	topology, err := New(opts)
	require.NoError(t, err)
	t.Cleanup(topology.Close)
	return topology
}

// slots returns one element of a reply to CLUSTER SLOTS. The first port is the primary's.
func slots(from, to int, host string, ports ...int) []byte {
	run := [][]byte{resp.AppendHeader(nil, ':', from), resp.AppendHeader(nil, ':', to)}
	for _, port := range ports {
		run = append(run, resp.Array(resp.AppendBulk(nil, host), resp.AppendHeader(nil, ':', port)))
	}
	return resp.Array(run...)
}

// twoNodes returns a Cluster with "bar" (slot 5061) on a:1 and "foo" (slot 12182) on b:2.
func twoNodes(t *testing.T) *Topology {
	t.Helper()
	c := offline(t, Options{Addr: "a:1"})
	require.NoError(t, c.setSlots(c.Node("a:1"), resp.Array(slots(0, 8191, "", 1), slots(8192, 16383, "b", 2, 3))))
	return c
}

func ownerOf(c *Topology, key string) string { return c.Current().Owner([]byte(key)).Addr }

func addrs(nodes []*backend.Node) (addrs []string) {
	for _, n := range nodes {
		addrs = append(addrs, n.Addr)
	}
	return addrs
}

func TestSlotsFollowTheClusterSpecification(t *testing.T) {
	assert.Equal(t, 0x31C3, slotOf([]byte("123456789")))
	for key, hashed := range map[string]string{"{user}.a": "user", "a{b}{c}": "b", "a{{b}}c": "{b"} {
		assert.Equal(t, slotOf([]byte(hashed)), slotOf([]byte(key)), key)
	}
	assert.NotEqual(t, slotOf([]byte("b")), slotOf([]byte("a{}{b}")), "an empty tag is none")
}

func TestAMapHasThePrimariesAndForgetsThoseThatOwnNothing(t *testing.T) {
	c := twoNodes(t)
	assert.Equal(t, "a:1", ownerOf(c, "bar"), "a node without a host has that of the one who was asked")
	assert.Equal(t, "b:2", ownerOf(c, "foo"))
	assert.Equal(t, []string{"a:1", "b:2"}, addrs(c.Nodes()))

	before := c.Current()
	require.NoError(t, c.setSlots(c.Node("a:1"), resp.Array(slots(8192, 99999, "b", 3))))
	assert.Equal(t, "b:3", ownerOf(c, "bar"), "a slot without an owner goes to the first node")
	assert.Equal(t, []string{"b:3"}, addrs(c.Nodes()))
	assert.Equal(t, "b:2", before.Owner([]byte("foo")).Addr, "a Map never changes")

	require.ErrorContains(t, c.setSlots(c.Node("b:3"), resp.Array()), "no slots assigned")
	assert.Equal(t, "b:3", ownerOf(c, "foo"))
}

func TestMovedChangesTheMapAndAskDoesNot(t *testing.T) {
	for _, tc := range []struct {
		reply, to, owner string
		asking           bool
	}{
		{"MOVED 5061 b:2", "b:2", "b:2", false},
		{"MOVED 5061 :7", "a:7", "a:7", false},
		{"MOVED 5061 ::1:7", "[::1]:7", "[::1]:7", false},
		{"ASK 5061 c:4", "c:4", "a:1", true},
	} {
		c := twoNodes(t)
		r, ok := c.Follow(c.Node("a:1"), resp.Error(tc.reply))
		require.True(t, ok, tc.reply)
		assert.Equal(t, tc.to, r.To.Addr)
		assert.Equal(t, tc.asking, r.Asking, tc.reply)
		assert.Equal(t, tc.owner, ownerOf(c, "bar"))
		assert.Equal(t, "b:2", ownerOf(c, "foo"))
	}
}

func TestOnlyAWellFormedRedirectIsFollowed(t *testing.T) {
	c := twoNodes(t)
	for _, reply := range []string{"ERR MOVED 1 b:2", "MOVED 16384 b:2", "MOVED -1 b:2", "MOVED x b:2", "MOVED 1 b", "ASK 1", "TRYAGAIN later"} {
		_, ok := c.Follow(c.Node("a:1"), resp.Error(reply))
		assert.False(t, ok, reply)
	}
	r, ok := c.Follow(c.Node("a:1"), resp.Error("TRYAGAIN Multiple keys request during rehashing of slot"))
	assert.True(t, ok)
	assert.Nil(t, r.To)
}

func TestARingKeepsTaggedKeysTogetherAndHasOneHomeInAnyOrder(t *testing.T) {
	a, b := ketama.Server{Addr: "a:1", Weight: 1}, ketama.Server{Addr: "b:2", Weight: 1}
	ring := offline(t, Options{Shards: []ketama.Server{a, b}, HashTag: "{}"})
	m := ring.Current()
	for i := range 20 {
		assert.Equal(t, ownerOf(ring, "{tag}"), ownerOf(ring, fmt.Sprint(i, "{tag}")))
	}
	assert.True(t, m.Decides([]byte("{tag}:")))
	assert.False(t, m.Decides([]byte("{tag")))

	require.NoError(t, ring.setRing([]ketama.Server{b, a}))
	assert.Same(t, m.Home(), ring.Current().Home())
	assert.Equal(t, addrs(m.Sorted()), addrs(ring.Current().Sorted()))
}
