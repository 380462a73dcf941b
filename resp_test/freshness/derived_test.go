package freshness_test

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nearcache/nearcache/resp_test/testkit"
	"github.com/nearcache/nearcache/resp_test/testkit/scene"
)

// derivedRead is a read whose reply the proxy works out from entries, and that tells how many writes it has seen.
type derivedRead struct {
	read  string
	write string // has the number of the write for %d
	unit  int64  // of an integer reply; an array's elements are counted instead
}

func (d derivedRead) writesSeen(reply testkit.Reply) int64 {
	if d.unit == 0 {
		return int64(len(reply.Texts()))
	}
	value, _ := strconv.ParseInt(reply.Text(), 10, 64)
	return value / d.unit
}

func TestTTLsAndReadsOfSeveralKeysAreLinearizable(t *testing.T) {
	t.Parallel()
	for _, d := range []derivedRead{
		{"TTL {k}timed", "EXPIRE {k}timed %d9999", 10_000},
		{"PTTL {k}timed", "EXPIRE {k}timed %d9999", 10_000_000},
		{"SUNION {k}calm {k}busy", "SADD {k}busy %d", 0},
		{"SDIFF {k}busy {k}calm", "SADD {k}busy %d", 0},
		{"ZUNION 2 {k}calm {k}busy", "ZADD {k}busy 1 %d", 0},
	} {
		t.Run(strings.Fields(d.read)[0], func(t *testing.T) {
			t.Parallel()
			testkit.Needs(t, d.read)
			s := scene.New(t)
			s.Client.OK("SET", "{k}timed", "v", "EX", "9999")
			d.race(t, s)
			require.Positive(t, s.Proxy.Stat("hits"))
		})
	}
}

// race has one client write while others read, by hit and by way of Redis. No reply may show fewer writes than an earlier one did.
func (d derivedRead) race(t *testing.T, s *scene.Scene) {
	const writes, readsPerWrite = 60, 40
	var c counter
	var reads atomic.Int64
	var done atomic.Bool
	var running sync.WaitGroup
	defer running.Wait()
	defer done.Store(true)
	for i := range 4 {
		reader := s.Proxy.Dial()
		if i == 0 {
			reader.OK("WATCH", "{k}calm") // so it gets no hits
		}
		running.Go(func() {
			defer done.Store(true)
			for !done.Load() {
				least := c.shown.Load()
				reply, err := reader.TryDo(strings.Fields(d.read)...)
				seen := d.writesSeen(reply)
				if !assert.NoError(t, err) || !assert.GreaterOrEqual(t, seen, least) || !assert.LessOrEqual(t, seen, c.sent.Load()) {
					return
				}
				c.noteShown(seen)
				reads.Add(1)
			}
		})
	}
	for n := int64(1); n <= writes && !done.Load(); n++ {
		c.sent.Store(n)
		require.False(t, s.Client.Do(strings.Fields(fmt.Sprintf(d.write, n))...).IsError())
		c.noteShown(n)
		before := reads.Load()
		testkit.Eventually(t, "the write is read", func() bool { return done.Load() || reads.Load() > before+readsPerWrite })
	}
}
