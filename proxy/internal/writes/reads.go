package writes

import (
	"hash/maphash"
	"sync/atomic"
)

// Reads that travel together can tie an unsettled write (cache/refill.go) to a write of another key:
//
//	one client                      another
//	Redis runs SET k new, GET flag
//	                                Redis runs SET flag, and the client has its reply
//	                                GET k must not hit the old entry, since the first client has seen no flag
//	the replies arrive
//
// So such reads are counted while they are under way, and the write of flag looks out for them.

// readKeys counts the reads by the hash of their key. A collision only drops a hot key for nothing.
type readKeys struct {
	named  [1 << 16]atomic.Int32
	anyKey atomic.Int32 // clients whose reads may be of any key
}

var readSeed = maphash.MakeSeed()

func readSlot(key []byte) uint16 { return uint16(maphash.Bytes(readSeed, key)) }

// BeginRead comes before a read of key is sent. It lasts until EndReads.
func (k *Keeper) BeginRead(p *Pending, key []byte) {
	slot := readSlot(key)
	k.reads.named[slot].Add(1)
	p.reads = append(p.reads, slot)
}

// BeginAnyRead is BeginRead for every key.
func (k *Keeper) BeginAnyRead(p *Pending) {
	if !p.readsAny {
		p.readsAny = true
		k.reads.anyKey.Add(1)
	}
}

// EndReads comes when the unsettled writes that the replies could show have been exposed.
func (k *Keeper) EndReads(p *Pending) {
	for _, slot := range p.reads {
		k.reads.named[slot].Add(-1)
	}
	if p.readsAny {
		k.reads.anyKey.Add(-1)
	}
	if cap(p.reads) > keptWrites {
		p.reads = nil
	}
	p.reads, p.readsAny = p.reads[:0], false
}

// Unread reports whether no counted read of key can be under way, other than those of p.
func (k *Keeper) Unread(p *Pending, key []byte) bool {
	slot, anyKey := readSlot(key), k.reads.anyKey.Load()
	if p.readsAny {
		anyKey--
	}
	others := k.reads.named[slot].Load()
	for i := 0; i < len(p.reads) && others > 0; i++ {
		if p.reads[i] == slot {
			others--
		}
	}
	return anyKey == 0 && others == 0
}
