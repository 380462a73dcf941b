package stats

import (
	"fmt"
	"io"
	"iter"
)

// Costs is what the proxy charges one node.
type Costs struct {
	ExtraCommands  uint64 // sent for the proxy's own needs
	TouchedKeys    uint64
	Refills        uint64 // times that a hot key's entries were renewed behind a write
	TrackingBytes  int64  // an estimate
	TrackingBudget int64
	Measured       bool // TrackingBytes rests on the node's INFO, and so covers all its clients
	Prefixes       int  // that the node broadcasts to this proxy
}

// Fills returns the number of misses that were sent to be cached.
func (s *Snapshot) Fills() uint64 { return s.Skipped[NotSkipped] }

// Uncached yields each cause for which a miss is not cached, with its count.
func (s *Snapshot) Uncached() iter.Seq2[string, uint64] {
	return func(yield func(string, uint64) bool) {
		for cause := NotSkipped + 1; cause < skips; cause++ {
			if !yield(skipNames[cause], s.Skipped[cause]) {
				return
			}
		}
	}
}

// WriteCosts writes the lines of INFO that say what Redis is charged, and why misses were not cached.
func (s *Snapshot) WriteCosts(w io.Writer) {
	var sum Costs
	for i, node := range s.Nodes {
		sum.ExtraCommands += node.ExtraCommands
		sum.Refills += node.Refills
		sum.TrackingBytes += node.TrackingBytes
		sum.TrackingBudget += node.TrackingBudget
		measured := 0
		if node.Measured {
			measured = 1
		}
		_, _ = fmt.Fprintf(w, "costs%d:extra_commands=%d,touched_keys=%d,tracking_bytes=%d,tracking_budget=%d,measured=%d,prefixes=%d\r\n",
			i, node.ExtraCommands, node.TouchedKeys, node.TrackingBytes, node.TrackingBudget, measured, node.Prefixes)
	}
	_, _ = fmt.Fprintf(w, "extra_commands:%d\r\ntracking_bytes:%d\r\ntracking_budget:%d\r\nfills:%d\r\nrefills:%d\r\n",
		sum.ExtraCommands, sum.TrackingBytes, sum.TrackingBudget, s.Fills(), sum.Refills)
	for cause, n := range s.Uncached() {
		_, _ = fmt.Fprintf(w, "uncached_%s:%d\r\n", cause, n)
	}
}
