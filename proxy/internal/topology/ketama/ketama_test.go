package ketama

import (
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const placementsFile = "testdata/placements.txt"

type layout struct {
	name    string
	hashTag string
	servers []Server
}

// named returns servers of equal weight. Their addresses do not count, since they have names.
func named(names ...string) []Server {
	servers := make([]Server, len(names))
	for i, name := range names {
		servers[i] = Server{Addr: "127.0.0.1:" + strconv.Itoa(i+1), Name: name}
	}
	return servers
}

func numbered(count int) []Server {
	names := make([]string, count)
	for i := range names {
		names[i] = "shard" + strconv.Itoa(i)
	}
	return named(names...)
}

func weighted(servers []Server, weights ...int) []Server {
	for i, weight := range weights {
		servers[i].Weight = weight
	}
	return servers
}

// pinned are the rings of placementsFile, one for each column.
var pinned = []layout{
	{"named", "{}", named("alpha", "beta", "gamma")},
	{"no-tag", "", named("alpha", "beta", "gamma")},
	{"same-tag-twice", "::", named("alpha", "beta", "gamma")},
	{"weights", "{}", weighted(numbered(5), 1, 2, 3, 7, 11)},
	{"starved", "{}", weighted(numbered(3), 1, 1000, 700)},
	{"rounded-down", "{}", numbered(25)},
	{"shared-point", "{}", named("n1515", "n342")},
	{"shared-point-same-length", "{}", named("n1299", "n1026")},
	{"long-names", "{}", named(strings.Repeat("a", 100), strings.Repeat("b", 270), strings.Repeat("c", 300))},
	{"unnamed", "{}", []Server{{Addr: "127.77.0.1:7379"}, {Addr: "127.77.0.2:7379", Weight: 2}, {Addr: "127.77.0.2:7380"}}},
	{"port-11211", "{}", []Server{{Addr: "127.77.0.3:11211"}, {Addr: "127.77.0.4:11211"}, {Addr: "127.77.0.3:11212"}}},
	{"ipv6", "{}", []Server{{Addr: "[::ffff:127.77.0.5]:7379"}, {Addr: "[::ffff:127.77.0.6]:11211"}}},
}

func newRing(t testing.TB, servers []Server, hashTag string) *Ring {
	t.Helper()
	ring, err := New(servers, hashTag)
	require.NoError(t, err)
	return ring
}

// placements returns the keys of placementsFile, and for each ring the owner of each key.
func placements(t *testing.T) (keys []string, owners [][]int) {
	t.Helper()
	table, err := os.ReadFile(placementsFile)
	require.NoError(t, err)
	owners = make([][]int, len(pinned))
	for line := range strings.Lines(string(table)) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		columns, quoted, _ := strings.Cut(strings.TrimSpace(line), "\t")
		key, err := strconv.Unquote(quoted)
		require.NoError(t, err, line)
		keys = append(keys, key)
		fields := strings.Fields(columns)
		require.Len(t, fields, len(pinned), line)
		for i, field := range fields {
			owner, err := strconv.Atoi(field)
			require.NoError(t, err, line)
			owners[i] = append(owners[i], owner)
		}
	}
	require.NotEmpty(t, keys)
	return keys, owners
}

func TestKeysStayWhereTwemproxyPutThem(t *testing.T) {
	keys, owners := placements(t)
	for column, l := range pinned {
		t.Run(l.name, func(t *testing.T) {
			ring := newRing(t, l.servers, l.hashTag)
			reversed := slices.Clone(l.servers)
			slices.Reverse(reversed)
			mirror := newRing(t, reversed, l.hashTag)
			for row, key := range keys {
				require.Equal(t, owners[column][row], ring.Owner([]byte(key)), "key %q", key)
				require.Equal(t, l.servers[owners[column][row]], reversed[mirror.Owner([]byte(key))],
					"key %q, with the servers in reverse", key)
			}
		})
	}
}

func TestAJoinMovesOnlyItsShareOfKeys(t *testing.T) {
	const keys = 20_000
	before, after := newRing(t, numbered(4), ""), newRing(t, numbered(5), "")
	moved := 0
	for i := range keys {
		key := fmt.Appendf(nil, "%d:user", i)
		if owner := after.Owner(key); owner != before.Owner(key) {
			require.Equal(t, 4, owner, "%s moved between old servers", key)
			moved++
		}
	}
	assert.InDelta(t, keys/5, moved, keys/20)
}

func TestOnlyTheFirstTagIsHashedAndOnlyIfItHoldsSomething(t *testing.T) {
	ring := newRing(t, numbered(2), "{}")
	for key, want := range map[string]string{
		"": "", "plain": "plain", "a{b}c": "b", "{a}{b}": "a", "{}{b}": "{}{b}", "{{a}}": "{a", "a{b": "a{b", "}a{": "}a{",
	} {
		assert.Equal(t, want, string(ring.Hashed([]byte(key))))
	}
	assert.Equal(t, "a{b}c", string(newRing(t, numbered(2), "").Hashed([]byte("a{b}c"))))
}

func TestABadRingIsRefusedWithItsCause(t *testing.T) {
	for want, l := range map[string]layout{
		"has no shard":            {},
		"not two characters":      {hashTag: "{", servers: numbered(1)},
		`"redis": not a host`:     {servers: []Server{{Addr: "redis"}}},
		"weight -1 is out of":     {servers: weighted(numbered(1), -1)},
		"weight 1 is out of":      {servers: weighted(numbered(2), math.MaxInt32, 1)},
		"a:1: listed twice":       {servers: []Server{{Addr: "a:1"}, {Addr: "a:1", Weight: 2}}},
		`both are named "x"`:      {servers: named("x", "x")},
		`a:1 and b:1: both are n`: {servers: []Server{{Addr: "a:1"}, {Addr: "b:1", Name: "a:1"}}},
	} {
		_, err := New(l.servers, l.hashTag)
		assert.ErrorContains(t, err, want)
	}
}

func TestOwnerDoesNotAllocate(t *testing.T) {
	ring, key := newRing(t, numbered(3), "{}"), []byte("user:{42}:name")
	assert.Zero(t, testing.AllocsPerRun(100, func() { ring.Owner(key) }))
}

func BenchmarkOwner(b *testing.B) {
	ring := newRing(b, numbered(3), "{}")
	keys := make([][]byte, 1024)
	for i := range keys {
		keys[i] = fmt.Appendf(nil, "key:%012d", i*7919)
	}
	for i := 0; b.Loop(); i++ {
		ring.Owner(keys[i%len(keys)])
	}
}
