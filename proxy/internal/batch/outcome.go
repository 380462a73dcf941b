package batch

import (
	"bytes"

	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// What the report, the slow log and verification need to know of a batch.

// Len returns the number of ops so far.
func (b *Batch) Len() int { return len(b.ops) }

// AfterScript reports whether a hit of this round has waited for a fence because of a script.
func (b *Batch) AfterScript() bool { return b.afterScript }

// Command returns the op as it is sent, or nil if it needs nothing from Redis.
func (o *Op) Command() []byte { return o.raw }

// ReplySize returns the length of the op's reply.
func (o *Op) ReplySize() int { return len(o.reply) + len(o.hit) }

// Reads returns how many reads share that reply: those of a transaction, or else one.
func (o *Op) Reads() int { return max(1, o.queuedReads) }

// Hit reports whether the cache has answered the op, or would have but for shadow mode.
func (o *Op) Hit() bool {
	return o.shadowed || o.pinned || o.raw != nil && o.request == nil && o.Err == nil && o.skip == stats.NotSkipped
}

// Shadowed reports whether Redis has answered the op in place of the cache.
func (o *Op) Shadowed() bool { return o.shadowed }

// WhyMissed returns the reason that shows in a cacheable read which was no hit.
func (b *Batch) WhyMissed(o *Op) stats.Reason {
	if o.Err != nil {
		return stats.NoTracking
	}
	for _, reply := range o.repliesToStore() {
		switch {
		case resp.IsError(reply):
			return stats.ReplyIsError
		case o.skip == stats.NotSkipped && !b.shared.Cache.Fits(len(reply)):
			return stats.ReplyTooLarge
		}
	}
	return o.skip.Reason()
}

// repliesToStore takes the op's reply apart if it makes several entries, as that of an MGET or an EXEC does.
func (o *Op) repliesToStore() [][]byte {
	reply := o.reply
	if o.queuedReads > 0 {
		reply = bytes.TrimPrefix(reply, resp.OK)
		for bytes.HasPrefix(reply, resp.Queued) {
			reply = reply[len(resp.Queued):]
		}
	}
	if resp.IsError(reply) || o.queuedReads == 0 && (!o.isSnapshot() || o.Spec.Form != command.PerKey) {
		return [][]byte{reply}
	}
	return resp.Elements(reply)
}
