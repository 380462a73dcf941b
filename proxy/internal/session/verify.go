package session

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/access"
	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// Verification compares a sample of the hits with Redis. It knows nothing of the kinds of hit: a session of its
// own sends the same read, as the same identity, first to Redis and then, if the replies differ, to the cache.

const (
	checksPerSecond = 100
	// gatherTime lets checks share a round trip, which costs far more than any one of them.
	gatherTime = 100 * time.Millisecond
	// maxPipelineBytes is the size of their replies from which further checks are left out.
	maxPipelineBytes = 1 << 20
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
	keys     [][]byte // that read names; the worker finds them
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
	queue := h.verifier.queue()
	for {
		var checks []check
		select {
		case <-ctx.Done():
			return
		case c := <-queue:
			checks = append(checks, c)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(gatherTime):
		}
		for range len(queue) {
			checks = append(checks, <-queue)
		}
		h.carryOut(checks)
	}
}

// carryOut sends the reads of each identity to Redis as one pipeline.
func (h *Host) carryOut(checks []check) {
	table := h.Commands.Table()
	byIdentity, size := map[backend.Identity][]check{}, 0
	for _, c := range checks {
		c.keys = table.KeysIn(c.read)
		// An entry that is not tracked is allowed to be stale.
		if held := h.Cache.Holding(c.keys); held.Tracked && size < maxPipelineBytes {
			size += held.Bytes
			identity := c.settings.Identity()
			byIdentity[identity] = append(byIdentity[identity], c)
		}
	}
	for _, group := range byIdentity {
		asked := clock.Now()
		truths, _ := h.readAs(group, true)
		for i, truth := range truths {
			// A wrong entry stays wrong, so a difference must show twice.
			if c := &group[i]; h.differs(c, truth, asked) {
				askedAgain := clock.Now()
				if again, _ := h.readAs(group[i:i+1], true); again != nil && h.differs(c, again[0], askedAgain) {
					h.reportMismatch(c)
				}
			}
		}
	}
}

// differs reports whether the cache is shown to be wrong by a reply for which Redis was asked at the given time.
// It counts the check as verified if the cache is shown to be right. A race with a write shows neither.
func (h *Host) differs(c *check, truth []byte, asked clock.Time) bool {
	if resp.IsError(truth) && !resp.HasCode(truth, "WRONGTYPE") {
		return false
	}
	agrees := func(reply []byte) bool {
		return h.Commands.Table().Agree(c.read, reply, truth, clock.Now()-c.taken+clockSlack)
	}
	if len(c.reply) == 0 || !agrees(c.reply) {
		cached := h.recallOlder(c, asked)
		if cached == nil || !agrees(cached) {
			return cached != nil
		}
	}
	h.verifier.verified.Add(1)
	return false
}

// recallOlder returns the cache's reply if that must be the one that Redis has given since a time, or else nil.
// Its entries must be older than that time, and proven since Redis's reply, which rules out a write from elsewhere.
// Nor may a write through the proxy be under way, since a hot key's old entry serves until that is settled.
func (h *Host) recallOlder(c *check, asked clock.Time) []byte {
	stands := func() bool {
		held := h.Cache.Holding(c.keys)
		return held.Tracked && held.Newest < asked
	}
	if !stands() || slices.ContainsFunc(c.keys, func(key []byte) bool { return h.Cache.Disturbed(key, nil) }) {
		return nil
	}
	if replies, hit := h.readAs([]check{*c}, false); replies != nil && hit && stands() {
		return replies[0]
	}
	return nil
}

// readAs runs the reads of one identity's checks in a session of its own. It returns a reply for each, or
// none at all, and whether they all hit.
func (h *Host) readAs(checks []check, fromRedis bool) (replies [][]byte, hit bool) {
	s := h.newSession(nil)
	s.Settings, s.Checks, s.uncached, s.sampleIn = checks[0].settings, true, fromRedis, unsampled
	s.Identity = h.Identities.Acquire(s.Settings.Identity())
	s.shareMode()
	defer s.close()

	s.beginRound()
	count, ends := 0, make([]int, len(checks))
	for i := range checks {
		for raw := range command.Each(checks[i].read) {
			s.dispatch(raw)
			count++
		}
		ends[i] = count
	}
	s.flush()
	if all := resp.Elements(append(resp.AppendHeader(nil, '*', count), s.out...)); len(all) == count && !s.ending {
		for _, end := range ends {
			replies = append(replies, all[end-1])
		}
	}
	hit = s.Tally.Hits > 0 && s.Tally.Forwarded == 0
	s.Tally, s.out = stats.Tally{}, backend.Recycle(s.out)
	s.endRound()
	return replies, hit
}

func (h *Host) reportMismatch(c *check) {
	const loggedKeys, loggedBytes = 8, 200
	var names []string
	for _, key := range c.keys {
		h.Cache.Invalidate(key)
		if len(names) < loggedKeys {
			names = append(names, string(key[:min(len(key), loggedBytes)]))
		}
	}
	h.Logger.Error("a hit differed from Redis, which did not report the change; its entries are dropped. "+
		"If more may be wrong, send NEARCACHE FLUSH", "command", h.Commands.Table().Lookup(command.Parse(c.read, nil)).Name, "keys", names)
	h.verifier.verified.Add(1)
	h.verifier.mismatches.Add(1)
}
