package batch

import (
	"encoding/binary"
	"hash/maphash"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
)

// A reply that depends on several keys has an entry under each of them. Those are bound: they are filled
// together, begin with the same stamp, and serve only if all are there and still have it. So whatever
// ends a key's entries ends the reply, be it a write, an expiry, an eviction or the refill of a hot key.
//
//	SINTER a b      under a: stamp 7               follows
//	                under b: stamp 7, the reply    leads

const (
	// maxParts is the most entries of which one reply is made.
	maxParts = 4096
	// maxCountdownTrip is the longest round trip whose PTTL is kept. The error is at most half of it.
	maxCountdownTrip = 10 * time.Millisecond
	wordSize         = 8
)

// role is a part's place among those that are bound. The one that leads comes last, so that it has a hit
// only when the reply has.
type role uint8

const (
	alone role = iota
	follows
	leads
)

// part is one entry of a snapshot.
type part struct {
	query cache.Query
	spec  *command.Spec
	raw   []byte // the read that it is a part of
	width int    // on a read's first part, how many that has
	role  role
	mute  bool // it adds nothing to the reply

	filled    clock.Time // of the entry that was last read for it
	missing   bool
	fill      *cache.Fill
	stamp     uint64
	at, after int // the replies to the PTTLs of its fill
}

func (p *part) takeFill() *cache.Fill {
	f := p.fill
	p.fill = nil
	return f
}

// addParts adds those of one read, and reports false, having added none, if it may not use the cache.
func (b *Batch) addParts(c *command.Call) bool {
	spec, identity, from := c.Spec, b.sender.Identity, len(b.parts)
	b.keys = spec.Keys(b.keys[:0], c.Args)
	if len(b.keys) == 0 || len(b.keys) > maxParts || !b.shared.Cache.On() {
		return false
	}
	one := part{spec: spec, raw: c.Raw, query: cache.Query{Variant: cache.NewVariant(identity.Number, spec.CacheID)}}
	switch spec.Form {
	case command.PerKey:
		if !b.shared.Identities.Grants(identity, b.now).SharesGet() {
			return false
		}
		one.query.Variant = cache.NewVariant(identity.Number, command.GetID)
	case command.Joint:
		one.mute = true
	default:
		b.keys, one.query.Tail = b.keys[:1], c.Tail()
	}
	for _, key := range b.keys {
		one.query.Key = key
		b.parts = append(b.parts, one)
	}
	parts := b.parts[from:]
	parts[0].width, parts[len(parts)-1].mute = len(parts), false
	if spec.Form == command.Joint {
		b.bind(parts, c.Raw)
	}
	return true
}

// dropParts keeps only the first so many.
func (b *Batch) dropParts(kept int) {
	clear(b.parts[kept:])
	clear(b.keys)
	b.parts = b.parts[:kept]
	if kept > 0 {
		return
	}
	b.tails = b.tails[:0]
	if cap(b.parts) > 2*maxParts || cap(b.keys) > 2*maxParts {
		b.parts, b.keys, b.tails = nil, nil, nil
	}
}

var bondSeed = maphash.MakeSeed()

// bind makes parts hold only together. The commands that they answer name the one that leads. A hash of
// those will do for the others, since the stamps tell a stranger's entry.
func (b *Batch) bind(parts []part, commands []byte) {
	variant, hash := cache.NewVariant(b.sender.Identity.Number, command.JointID), maphash.Bytes(bondSeed, commands)
	for i := range parts {
		p := &parts[i]
		b.tails = binary.LittleEndian.AppendUint64(b.tails, hash+uint64(i))
		p.role, p.query.Variant, p.query.Tail = follows, variant, b.tails[len(b.tails)-wordSize:]
	}
	last := &parts[len(parts)-1]
	last.role, last.query.Tail = leads, commands
}

// bond is the stamp of the bound parts that are being read, or 0.
type bond uint64

// admit takes the entries of a snapshot's parts in their order. It returns each without its stamp, and
// reports whether it goes with those before.
func (known *bond) admit(p *part, entry string) (string, bool) {
	if p.role == alone {
		return entry, true
	}
	stamp := bond(wordIn(entry))
	ok := *known == 0 || *known == stamp
	*known = stamp
	if p.role == leads {
		*known = 0
	}
	return entry[wordSize:], ok
}

func wordIn(text string) uint64 { return binary.LittleEndian.Uint64([]byte(text[:wordSize])) }

func (p *part) countsDown() bool {
	return p.spec.Form == command.Seconds || p.spec.Form == command.Milliseconds
}

// encode returns the entry for a reply, or nil. Redis has answered the fill's PTTL between the two times.
func (p *part) encode(reply, pttl []byte, sent, answered clock.Time) (entry []byte) {
	if p.role != alone {
		entry = binary.LittleEndian.AppendUint64(make([]byte, 0, 2*wordSize+len(reply)), p.stamp)
	}
	switch {
	case p.mute:
		return entry
	case p.countsDown():
		expires := resp.Int(pttl) // negative if the key never does
		if expires >= 0 && answered-sent > maxCountdownTrip {
			return nil
		}
		if expires >= 0 {
			expires += ((sent + answered) / 2).Milliseconds()
		}
		return binary.LittleEndian.AppendUint64(entry, uint64(expires))
	case p.role == alone:
		return reply
	}
	return append(entry, reply...)
}

// appendReply is the reverse of encode, for an entry without its stamp.
func (p *part) appendReply(out []byte, entry string, now clock.Time) []byte {
	if !p.countsDown() {
		return append(out, entry...)
	}
	left := int64(wordIn(entry))
	if left >= 0 {
		left = max(0, left-now.Milliseconds())
	}
	if left >= 0 && p.spec.Form == command.Seconds {
		left = (left + 500) / 1000 // Redis rounds to the nearest
	}
	return resp.AppendHeader(out, ':', left)
}

func (b *Batch) tracked(p *part) bool { return b.tracks(p.query.Key) }

func (b *Batch) allTracked(parts []part) bool {
	for i := range parts {
		if !b.tracked(&parts[i]) {
			return false
		}
	}
	return true
}
