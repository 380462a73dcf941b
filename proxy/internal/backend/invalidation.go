package backend

import (
	"time"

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

// invalidate takes in a push, on the link or on a lane that is not redirected.
func (t *tracker) invalidate(push []byte, meter *pushMeter) {
	n := t.node
	parts := resp.Elements(push)
	if len(parts) != 2 || string(resp.Text(parts[0])) != "invalidate" {
		return
	}
	if resp.IsNull(parts[1]) { // a flush
		n.Drop()
		n.budget.Clear()
	}
	if meter.alone() {
		n.opts.Cache.Charge(lonePushCost)
	}
	keys := resp.Elements(parts[1])
	if len(keys) > 0 && !t.prefixes.Reported(resp.Text(keys[0]), len(keys)) {
		n.budget.Release()
	}
	for _, key := range keys {
		n.opts.Cache.Invalidate(resp.Text(key))
	}
}
