package batch

import (
	"bytes"
	"slices"
)

// raisesMiss reports whether a fill of key could raise a keymiss event that no client has caused.
// The first question asks for all of the batch's reads on that node.
func (b *Batch) raisesMiss(key []byte, r *nodeRequest) bool {
	if !r.node.ReportsMisses() {
		return false
	}
	if slices.ContainsFunc(b.written, func(written []byte) bool { return bytes.Equal(written, key) }) {
		return true
	}
	if _, asked := r.existing[string(key)]; !asked {
		keys, owner := [][]byte{key}, b.Nodes.Owner(key)
		for i := range b.ops {
			if o := &b.ops[i]; o.isSnapshot() && o.state <= sent || o.state == undecided && !b.expectHit(&o.query) {
				keys = append(keys, slices.DeleteFunc(b.Table.KeysIn(o.raw), func(k []byte) bool {
					return b.Nodes.Owner(k) != owner || bytes.Equal(k, key)
				})...)
			}
		}
		r.existing = r.lane.Existing(keys)
	}
	return !r.existing[string(key)]
}
