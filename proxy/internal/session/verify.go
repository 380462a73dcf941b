package session

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/access"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// Verification compares a sample of the hits with Redis. It knows nothing of the kinds of hit: a session of its
// own sends the same read, as the same identity, first to Redis and then, if the replies differ, to the cache.

const (
	checksPerSecond = 100
	// maxCheckedReply is the most of a hit that is copied. For a larger one the cache is asked again.
	maxCheckedReply = 64 << 10
	// clockSlack is how far a key's time to live may be off, beyond the time that the check takes.
	clockSlack = 250 * time.Millisecond
	// wholeCheck is the credit that one check takes.
	wholeCheck = 1 << 30
)

// check is a hit that is to be compared with Redis.
type check struct {
	settings access.Settings
	read     []byte // a command, or a whole transaction
	reply    []byte // the cache's, or nil
	taken    clock.Time
}

type verifier struct {
	credit               atomic.Int64 // earned by hits
	begun                atomic.Int32 // checks in this second
	verified, mismatches atomic.Uint64

	open   sync.Once
	checks chan check
}

func (v *verifier) queue() chan check {
	v.open.Do(func() { v.checks = make(chan check, checksPerSecond) })
	return v.checks
}

// due reports whether to check a hit that stands for so many, each of which has this chance.
func (v *verifier) due(weight int, rate float64) bool {
	earned := min(int64(float64(weight)*rate*wholeCheck), checksPerSecond*wholeCheck)
	if earned == 0 || v.begun.Load() >= checksPerSecond {
		return false
	}
	credit := v.credit.Add(earned)
	// What is left over goes, or a burst would be paid back long after it.
	return credit >= wholeCheck && v.credit.CompareAndSwap(credit, min(credit-wholeCheck, wholeCheck-1)) && v.begun.Add(1) <= checksPerSecond
}

// verify is told of each sampled hit: a command or a whole transaction, and its reply if the cache gave that.
func (s *session) verify(read, reply []byte, weight int) {
	v := &s.host.verifier
	if !v.due(weight, s.batch.Settings.VerifyRate) {
		return
	}
	if len(reply) > maxCheckedReply {
		reply = nil
	}
	select {
	case v.queue() <- check{settings: s.Settings, read: bytes.Clone(read), reply: bytes.Clone(reply), taken: s.batch.Now()}:
	default: // Redis is slow, and is not given more to do
	}
}

// Verify carries out the checks until ctx ends.
func (h *Host) Verify(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case c := <-h.verifier.queue():
			h.carryOut(&c)
		}
	}
}

func (h *Host) carryOut(c *check) {
	table := h.Commands.Table()
	keys := table.KeysIn(c.read)
	if _, tracked := h.Cache.Newest(keys); !tracked { // it has gone, or is allowed to be stale
		return
	}
	// A wrong entry stays wrong, so a difference must show twice.
	for range 2 {
		asked := clock.Now()
		truth, _ := h.readAs(c, true)
		if truth == nil || resp.IsError(truth) && !resp.HasCode(truth, "WRONGTYPE") {
			return
		}
		agrees := func(reply []byte) bool { return table.Agree(c.read, reply, truth, clock.Now()-c.taken+clockSlack) }
		if len(c.reply) > 0 && agrees(c.reply) {
			h.verifier.verified.Add(1)
			return
		}
		cached := h.recallOlder(c, keys, asked)
		if cached == nil {
			return
		}
		if agrees(cached) {
			h.verifier.verified.Add(1)
			return
		}
	}
	h.reportMismatch(table, c.read, keys)
}

// recallOlder returns the cache's reply if that must be the one that Redis has given since a time, or else nil.
// Its entries must be older than that time, and proven since Redis's reply, which rules out a write from elsewhere.
// Nor may a write through the proxy be under way, since a hot key's old entry serves until that is settled.
func (h *Host) recallOlder(c *check, keys [][]byte, asked clock.Time) []byte {
	if slices.ContainsFunc(keys, func(key []byte) bool { return h.Cache.Disturbed(key, nil) }) {
		return nil
	}
	reply, hit := h.readAs(c, false)
	if stored, tracked := h.Cache.Newest(keys); !hit || !tracked || stored >= asked {
		return nil
	}
	return reply
}

// readAs runs the read of a check in a session of its own, and returns its last reply.
func (h *Host) readAs(c *check, fromRedis bool) (reply []byte, hit bool) {
	s := h.newSession(nil)
	s.Settings, s.Checks, s.uncached, s.sampleIn = c.settings, true, fromRedis, unsampled
	s.Identity = h.Identities.Acquire(s.Settings.Identity())
	s.shareMode()
	defer s.close()

	s.beginRound()
	count := 0
	for raw := range command.Each(c.read) {
		s.dispatch(raw)
		count++
	}
	s.flush()
	if replies := resp.Elements(append(resp.AppendHeader(nil, '*', count), s.out...)); len(replies) == count && !s.ending {
		reply = replies[count-1]
	}
	hit = s.Tally.Hits > 0 && s.Tally.Forwarded == 0
	s.Tally, s.out = stats.Tally{}, nil
	s.endRound()
	return reply, hit
}

func (h *Host) reportMismatch(table *command.Table, read []byte, keys [][]byte) {
	const loggedKeys, loggedBytes = 8, 200
	var names []string
	for _, key := range keys {
		h.Cache.Invalidate(key)
		if len(names) < loggedKeys {
			names = append(names, string(key[:min(len(key), loggedBytes)]))
		}
	}
	h.Logger.Error("a hit differed from Redis, which did not report the change; its entries are dropped. "+
		"If more may be wrong, send NEARCACHE FLUSH", "command", table.Lookup(command.Parse(read, nil)).Name, "keys", names)
	h.verifier.verified.Add(1)
	h.verifier.mismatches.Add(1)
}
