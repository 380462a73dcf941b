package route

import (
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/topology"
	"github.com/nearcache/nearcache/proxy/internal/topology/ketama"
	"github.com/nearcache/nearcache/resp_test/testkit"
)

// ring returns a Map whose nodes are not running, and a key of each node.
func ring(t *testing.T, nodes int) (*topology.Map, []string) {
	entries, err := cache.New(settings.Only(settings.Changeable{MaxMemory: 1}))
	require.NoError(t, err)
	opts := topology.Options{HashTag: "{}", Backend: backend.Options{
		Timeout: time.Minute, Lease: time.Minute, Cache: entries, Logger: slog.New(slog.DiscardHandler),
	}}
	for i := range nodes {
		opts.Shards = append(opts.Shards, ketama.Server{Addr: testkit.Loopback(testkit.FreePort(t)), Name: "node" + strconv.Itoa(i)})
	}
	top, err := topology.New(opts)
	require.NoError(t, err)
	t.Cleanup(top.Close)
	m, keys := top.Current(), make([]string, nodes)
	for i := range 1000 {
		key := strconv.Itoa(i) + "key"
		_, group := m.Place([]byte(key))
		keys[group] = key
	}
	require.NotContains(t, keys, "")
	return m, keys
}

func call(spec command.Spec, args ...string) *command.Call {
	raw := resp.Command(args...)
	return &command.Call{Raw: raw, Args: command.Parse(raw, nil), Spec: &spec}
}

func asBytes(texts ...string) [][]byte { return command.Parse(resp.Command(texts...), nil) }

func TestKeysAreTogetherOnOneNode(t *testing.T) {
	m, k := ring(t, 3)
	tagged := "{" + k[0] + "}"
	assert.True(t, Together(m, command.Harmless, asBytes(k[0], tagged+"x")))
	assert.False(t, Together(m, command.Harmless, asBytes(k[0], tagged+"x", k[1])))
	assert.Equal(t, 2, LeadingTogether(m, asBytes(k[0], tagged+"x", k[1], k[0])))

	one, _ := ring(t, 1)
	assert.True(t, Together(one, command.Harmless, asBytes(k...)))
}

func TestAPatternOfSortIsTogetherOnlyIfItsTagComesBeforeTheStar(t *testing.T) {
	m, _ := ring(t, 3)
	sort := &command.Spec{Name: "sort"}
	assert.True(t, Together(m, sort, asBytes("{tag}list", "{tag}weight:*")))
	assert.False(t, Together(m, sort, asBytes("{tag}list", "*{tag}")))
}

func TestAllOfPubSubGoesToOneNodeOfARing(t *testing.T) {
	m, k := ring(t, 3)
	for _, verb := range []command.Verb{command.Publish, command.Subscribe, command.SUnsubscribe} {
		keys := Keys(m, call(command.Spec{Verb: verb}, "any", k[0], k[1]), nil)
		require.Len(t, keys, 1)
		assert.Same(t, m.Home(), m.Owner(keys[0]))
	}
}

func TestASplitMGetGivesItsValuesInTheOrderOfItsKeys(t *testing.T) {
	m, k := ring(t, 3)
	c := call(command.Spec{Spread: command.SplitValues}, "MGET", k[1], k[0], k[1])
	pieces, merge := Split(m, c, c.Args[1:])
	require.Len(t, pieces, 2)
	assert.Equal(t, resp.Command("MGET", k[1], k[1]), pieces[0].Raw)
	assert.Equal(t, resp.Command("MGET", k[0]), pieces[1].Raw)
	assert.Equal(t, resp.Command("first", "second", "third"), merge([][]byte{resp.Command("first", "third"), resp.Command("second")}))
	assert.Equal(t, resp.Error("ERR no"), merge([][]byte{resp.Command("first", "third"), resp.Error("ERR no")}))
}

func TestASplitMSetKeepsEachValueWithItsKey(t *testing.T) {
	m, k := ring(t, 3)
	mset := command.Spec{Spread: command.SplitPairs}
	pieces, _ := Split(m, call(mset, "MSET", k[0], "a", k[2], "b"), asBytes(k[0], k[2]))
	require.Len(t, pieces, 2)
	assert.Equal(t, resp.Command("MSET", k[0], "a"), pieces[0].Raw)
	assert.Equal(t, resp.Command("MSET", k[2], "b"), pieces[1].Raw)

	pieces, _ = Split(m, call(mset, "MSET", k[0], "a", k[2]), asBytes(k[0], k[2]))
	assert.Empty(t, pieces)
}

func TestRepliesOfSeveralNodesBecomeOne(t *testing.T) {
	frame := func(text string) []byte { return []byte(strings.ReplaceAll(text+" ", " ", "\r\n")) }
	for _, c := range []struct {
		spread              command.Spread
		first, second, want string
	}{
		{command.AllSame, "+OK", "+OK", "+OK"},
		{command.AllSame, "+OK", "-OOM", "-OOM"},
		{command.AllSum, ":2", ":3", ":5"},
		{command.AllMin, ":10", ":9", ":9"},
		{command.AllAnd, "*2 :1 :0", "*2 :0 :1", "*2 :0 :0"},
		{command.AllConcat, "*1 :1", "*2 :2 :3", "*3 :1 :2 :3"},
		{command.AllAnyOne, "$-1", "$1 k", "$1 k"},
		{command.AllAnyOne, "-NOTBUSY", "+OK", "+OK"},
		{command.AllAnyOne, "-NOTBUSY", "-UNKILLABLE", "-UNKILLABLE"},
	} {
		assert.Equal(t, string(frame(c.want)), string(MergeFor(c.spread)([][]byte{frame(c.first), frame(c.second)})), "%v", c)
	}
}

func TestAScanTakesEachNodeToItsEndInTurn(t *testing.T) {
	m, _ := ring(t, 3)
	var cursors Cursors
	cursor := "0"
	for _, node := range m.Sorted() {
		for _, step := range [][2]string{{"0", "17"}, {"17", "0"}} {
			c := call(command.Spec{}, "SCAN", cursor, "COUNT", "5")
			require.Same(t, node, cursors.Scan(m, c))
			require.Equal(t, resp.Command("SCAN", step[0], "COUNT", "5"), c.Raw)
			reply := resp.Elements(c.Rewrite(resp.Array(resp.AppendBulk(nil, step[1]), resp.Command("key"))))
			assert.Equal(t, resp.Command("key"), reply[1])
			cursor = string(resp.Text(reply[0]))
		}
	}
	assert.Equal(t, "0", cursor)
}

func TestAClusterIsShownAsAStandaloneRedis(t *testing.T) {
	cluster := &topology.Map{Kind: topology.Cluster}
	hello, info := call(command.Spec{Verb: command.Hello}, "HELLO"), call(command.Spec{Verb: command.Info}, "INFO")
	HideCluster(cluster, hello)
	HideCluster(cluster, info)
	assert.Equal(t, resp.Command("mode", "standalone"), hello.Rewrite(resp.Command("mode", "cluster")))
	assert.Equal(t, resp.AppendBulk(nil, "redis_mode:standalone\r\ncluster_enabled:0\r\n"),
		info.Rewrite(resp.AppendBulk(nil, "redis_mode:cluster\r\ncluster_enabled:1\r\n")))
}
