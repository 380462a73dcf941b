package proxy_test

import (
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
)

// The count is that of the whole process, from socket to socket. The median leaves out heartbeats, and
// the rounds that the race detector takes out of their sync.Pool at random.
func TestAHitAllocatesNothing(t *testing.T) {
	redis := testkit.StartRedis(t)
	redis.Dial().Pipeline("MSET {k}a 1 {k}b 2", "HSET hash field value")
	cfg := quietConfig(redis.Addr)
	cfg.Lease = time.Hour
	addr, shutDown := startWatched(t, cfg)
	c := testkit.Dial(t, addr)

	for _, lines := range [][]string{
		{"GET {k}a"}, {"MGET {k}a {k}b"}, {"HGET hash field"}, slices.Repeat([]string{"GET {k}a", "GET {k}b"}, 20),
		{"TTL {k}a"}, {"EXISTS {k}a {k}b"}, {"MULTI", "GET {k}a", "EXISTS {k}a {k}b", "EXEC"},
	} {
		var request []byte
		for _, line := range lines {
			request = append(request, testkit.Encode(strings.Fields(line)...)...)
		}
		var want []byte
		for _, reply := range redis.Dial().Pipeline(lines...) {
			want = append(want, reply...)
		}
		testkit.Eventually(t, lines[0]+" is a hit", func() bool {
			before := c.ProxyInfo()["misses"]
			c.Pipeline(lines...)
			return c.ProxyInfo()["misses"] == before
		})

		hits, got, counts := c.ProxyInfo().Int(t, "hits"), make([]byte, len(want)), make([]float64, 51)
		var err error
		for i := range counts {
			counts[i] = testing.AllocsPerRun(1, func() { // it runs twice
				_, err = c.Conn.Write(request)
				if err == nil {
					_, err = io.ReadFull(c.Conn, got)
				}
			})
			require.NoError(t, err)
			require.Equal(t, want, got)
		}
		reads := slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return line == "MULTI" || line == "EXEC" })
		assert.Equal(t, 2*len(counts)*len(reads), c.ProxyInfo().Int(t, "hits")-hits, lines[0])
		slices.Sort(counts)
		assert.Zero(t, counts[len(counts)/2], "%d times %s: %v", len(lines), lines[0], counts)
	}
	c.Close()
	require.NoError(t, shutDown(testkit.Patience))
}
