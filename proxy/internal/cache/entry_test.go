package cache

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

// As with SISMEMBER of ever new members of one set.
func TestRepliesThatHaveExpiredLeaveTheirKey(t *testing.T) {
	f := newFixture(t)
	f.fill(query("set", "lasting"), "1")
	const live, members = 100, 10_000
	start := clock.Now()
	for i := range members {
		q, now := query("set", strconv.Itoa(i)), start+time.Duration(i)*time.Millisecond
		fill, _ := f.Begin(q, f.choose, new(Trip), now, JoinAny)
		f.Finish(fill, []byte("0"), live*time.Millisecond, now)
	}
	more := f.items.Get([]byte("set"), start).Value.more
	assert.InDelta(t, live, len(more.byHash), live/4)
	assert.Less(t, more.cost, int64(2*live*entryOverhead))
	assert.Equal(t, "1", f.reply(query("set", "lasting")))
}
