package main

import (
	"bufio"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRedisBenchmarksRowIsReadByItsHeader(t *testing.T) {
	const header = `"test","rps","avg_latency_ms","min_latency_ms","p50_latency_ms","p95_latency_ms","p99_latency_ms","max_latency_ms"` + "\n"
	o, err := parseBenchmark(header+`"GET key:__rand_int__","500.00","0.9","0.008","0.343","1.2","1.775","9"`+"\n", 1000)
	require.NoError(t, err)
	assert.Equal(t, outcome{1000, 2 * time.Second, 343 * time.Microsecond, 1775 * time.Microsecond, nil}, o)

	for _, out := range []string{"", header, `"GET","500.00"`, header + `"GET","inf","1","1","1","1","1","1"`, header + `"GET","0.00","1","1","1","1","1","1"`} {
		_, err := parseBenchmark(out, 1000)
		assert.Error(t, err, out)
	}
}

func TestWrksTotalsAreReadAndItsFailuresFailTheRun(t *testing.T) {
	o, err := parseWrk("Running 1s test @ http://127.0.0.1:1\nRequests/sec: 5.00\n\ntotals: 5000 1001000 120 950 0\n")
	require.NoError(t, err)
	assert.Equal(t, outcome{5000, 1001 * time.Millisecond, 120 * time.Microsecond, 950 * time.Microsecond, nil}, o)

	_, err = parseWrk("totals: 5000 1001000 120 950 3\n")
	require.ErrorContains(t, err, "3 failures")
	_, err = parseWrk("unable to connect")
	require.ErrorContains(t, err, "no totals")
}

func TestFieldsAreReadFromInfoAndFromProc(t *testing.T) {
	f := parseFields("# Nearcache\r\nhits:12\r\nnode0:addr=127.0.0.1:1,up=1\r\nVmRSS:\t  2048 kB\n")
	assert.Equal(t, "addr=127.0.0.1:1,up=1", f["node0"])
	for name, want := range map[string]float64{"hits": 12, "VmRSS": 2048} {
		got, err := f.number(name)
		require.NoError(t, err)
		assert.InDelta(t, want, got, 0)
	}
	_, err := f.number("misses")
	assert.ErrorContains(t, err, "misses")
}

func TestAFootprintSetsConnectionsApart(t *testing.T) {
	f, err := parseFootprint("used_memory:1000\r\n", "id=1 omem=0 tot-mem=100 events=r\nid=2 omem=0 tot-mem=250 events=r\n")
	require.NoError(t, err)
	assert.Equal(t, footprint{connections: 1, buffers: 350, rest: 650}, f)

	_, err = parseFootprint("used_memory:1000\r\n", "id=1 omem=0\n")
	assert.ErrorContains(t, err, "tot-mem")
}

func TestSkippingRepliesStopsExactlyAtTheirEnd(t *testing.T) {
	r := bufio.NewReader(strings.NewReader("+OK\r\n$6\r\n-a\r\n*1\r\n*2\r\n:1\r\n*1\r\n$0\r\n\r\n*0\r\nnext"))
	require.NoError(t, skipReplies(r, 4))
	rest, err := io.ReadAll(r)
	require.NoError(t, err)
	assert.Equal(t, "next", string(rest))
}

func TestAReplyThatIsNoValueFailsTheRun(t *testing.T) {
	for replies, want := range map[string]string{
		"+OK\r\n-ERR no\r\n": "-ERR no", "+OK\r\n$-1\r\n": "absent", "+OK\r\n$5\r\nab": "EOF", "+OK\r\n\n": "replied",
	} {
		assert.ErrorContains(t, skipReplies(bufio.NewReader(strings.NewReader(replies)), 2), want)
	}
}
