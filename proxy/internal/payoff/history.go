package payoff

import (
	"math/bits"
	"sync/atomic"
)

// Class is a kind of miss: how often its key has missed since it last changed (0, 1, 2 to 3, 4 to 7,
// 8 to 15, or more), and what came of the key's last fill.
type Class uint8

const runClasses = 6

// fate is what came of a fill.
type fate uint32

const (
	unknown fate = iota
	wasted
	used
)

// Classes is the number of classes.
const Classes = 3 * runClasses

func (c Class) fate() fate { return fate(c / runClasses) }

// Repeated reports whether the key is known to be read more than once.
func (c Class) Repeated() bool { return c%runClasses > 0 || c.fate() == used }

func (c Class) hot() bool { return c%runClasses >= 3 || c.fate() == used }

// A cell holds a tag of the key's hash, a fate and a count of misses.
const (
	fateShift = 5
	runMask   = 1<<fateShift - 1
	maxRun    = 1 << (runClasses - 2)
	tagMask   = ^uint32(1<<(fateShift+2) - 1)
)

// history remembers about as many keys as the cache holds, one in each cell; a newcomer takes the
// cell over. An update that is lost to a race only misjudges a miss, so there is no lock.
type history []atomic.Uint32

func newHistory(size int) history { return make(history, 1<<min(bits.Len(uint(size)), 22)) }

func (h history) cell(hash uint64) *atomic.Uint32 { return &h[hash&uint64(len(h)-1)] }

func tagOf(hash uint64) uint32 { return uint32(hash>>32) & tagMask }

func (h history) read(hash uint64) Class {
	state := h.state(hash)
	if state&runMask < maxRun {
		h.cell(hash).Store(state + 1)
	}
	return classOf(state)
}

func (h history) state(hash uint64) uint32 {
	if state := h.cell(hash).Load(); state&tagMask == tagOf(hash) {
		return state
	}
	return tagOf(hash)
}

func classOf(state uint32) Class {
	return Class(state&^tagMask>>fateShift)*runClasses + Class(bits.Len32(state&runMask))
}

func (h history) changed(hash uint64) {
	cell := h.cell(hash)
	if state := cell.Load(); state&tagMask == tagOf(hash) && state&runMask != 0 {
		cell.Store(state &^ runMask)
	}
}

func (h history) settle(hash uint64, f fate) { h.cell(hash).Store(tagOf(hash) | uint32(f)<<fateShift) }

// Standing reports whether the fills of keys with this one's history are outdated before they have a hit,
// and whether it has missed several times in a row.
func (j *Judge) Standing(hash uint64) (distrusted, keepsMissing bool) {
	if j == nil {
		return false, false
	}
	class := classOf(j.history.state(hash))
	return j.classes[class].trust.get() <= 0, class%runClasses >= 3
}
