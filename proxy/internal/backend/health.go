package backend

import (
	"bytes"
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// This file covers what a heartbeat cannot: a Redis that answers but refuses reads.

// probe is how a lane asks whether Redis would still serve its reads.
type probe struct {
	key      atomic.Pointer[[]byte]
	underWay atomic.Bool
}

// NoteFill records that the lane's user may run PTTL on key.
func (l *Lane) NoteFill(key []byte) {
	if l.tracker != nil && l.probe.key.Load() == nil {
		kept := bytes.Clone(key)
		l.probe.key.Store(&kept)
	}
}

// probeReads drops the entries if Redis would refuse to read them. A Cluster says so only to a command
// with a key, and the proxy's own user has a right to none. So a lane asks about a key that it has filled.
func (n *Node) probeReads() {
	for _, l := range n.allLanes() {
		key := l.probe.key.Load()
		if key == nil || !l.Open() || l.probe.underWay.Swap(true) {
			continue
		}
		n.running.Go(func() {
			defer l.probe.underWay.Store(false)
			probe := appendPTTL(nil, *key)
			if n.ReportsMisses() {
				probe = AskEncoding(*key)
			}
			reply := l.Do(probe, 1).Reply(0)
			if !resp.IsError(reply) || resp.HasCode(reply, "BUSY ") {
				return
			}
			// The lane keeps no entry without a key to ask about. Its next fill brings another.
			l.probe.key.Store(nil)
			l.drop()
			if resp.HasCode(reply, "MASTERDOWN", "LOADING", "CLUSTERDOWN") {
				n.Drop()
			}
		})
		return
	}
}
