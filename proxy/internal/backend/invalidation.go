package backend

import (
	"time"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

const (
	// lonePushCost is what Redis spends on an invalidation that takes a system call of its own.
	lonePushCost = 8 * time.Microsecond
	// pushGap is the time between two invalidations from which they are taken to have come apart.
	pushGap = 20 * time.Microsecond
)

// pushMeter belongs to the reader of one connection.
type pushMeter struct{ last clock.Time }

// alone is called for each invalidation. A fill's price covers one that travels with many others.
func (m *pushMeter) alone() bool {
	before := m.last
	m.last = clock.Now()
	return m.last-before > pushGap
}

// invalidate takes in a push, on the link or on a lane that is not redirected. ordered is that lane if it is one.
func (t *tracker) invalidate(push []byte, meter *pushMeter, ordered *OrderedLane) {
	n := t.node
	parts := resp.Elements(push)
	if len(parts) != 2 || string(resp.Text(parts[0])) != "invalidate" {
		return
	}
	if resp.IsNull(parts[1]) { // a flush
		n.Drop()
		n.budget.Clear()
	}
	keys := resp.Elements(parts[1])
	var heardBy *cache.Source
	if ordered != nil {
		if len(keys) == 1 && ordered.awaitsRefill(resp.Text(keys[0])) {
			return
		}
		heardBy = ordered.Source
	}
	if meter.alone() && (ordered == nil || ordered.answering == nil) {
		n.opts.Cache.Charge(lonePushCost)
	}
	broadcast := len(keys) > 0 && ordered == nil && t.prefixes.Reported(resp.Text(keys[0]), len(keys))
	for _, key := range keys {
		n.budget.Forget(resp.Text(key), broadcast)
		n.opts.Cache.Changed(resp.Text(key), heardBy)
	}
}
