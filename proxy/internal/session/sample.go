package session

import (
	"bytes"
	"hash/maphash"
	"math"
	"math/rand/v2"

	"github.com/nearcache/nearcache/proxy/internal/batch"
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/command"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// A sample of the commands feeds the hot keys, the report, the size curve and verification. Any other
// command pays a countdown. A cacheable read also asks whether its key is awaited, unless it is a hit that the cache has not noted.

// sample is a sampled read or write that may still wait for its reply.
type sample struct {
	stats.Sample
	raw       []byte
	cacheable bool
	queued    bool // raw is its whole transaction
	from, to  int  // its ops in the batch
}

// serveSampled is serveCall for a command that stands for s.sampleWeight.
func (s *session) serveSampled(c *command.Call) {
	traffic, spec, weight := s.host.Traffic, c.Spec, s.sampleWeight
	s.sampleIn, s.sampleWeight = traffic.Next()
	s.sampleIn++ // serveCall counts this command again
	s.keys = spec.Keys(s.keys[:0], c.Args)
	write := spec.Effect != command.NoEffect && (len(s.keys) > 0 || spec.Script)
	if !write && !spec.ReadsData() {
		traffic.Name(nil, weight)
		s.serveCall(c)
		return
	}
	traffic.Name(s.keys, weight)
	kept := s.keeping() && spec.Class == command.Cacheable
	one := sample{raw: c.Raw, cacheable: (kept || s.usesCache(c)) && len(s.keys) > 0}
	one.Command, one.Weight, one.Write, one.Bytes, one.Reason = spec.Name, weight, write, len(c.Raw), s.whyUncached(c)
	keys := 1
	if one.cacheable { // each of its keys is a read of the cache
		keys = len(s.keys)
	}
	if len(s.keys) > 0 {
		one.Key = s.keys[rand.IntN(keys)]
	}
	var read uint64
	if one.cacheable {
		read = wayOfReading(c)
		s.host.Cache.Sample(one.Key, weight, s.batch.Now())
		one.KeyCached = s.host.Cache.Find(&cache.Query{Key: one.Key}, s.batch.Now()).Reply
	}
	if one.KeyCached && keys == 1 && !kept {
		one.Arguments = read
	}

	s.opsBefore = s.batch.Len()
	hits, out := s.Tally.Hits, len(s.out)
	s.serveCall(c)
	if one.cacheable {
		traffic.Follow(one.Key, read, weight*keys, s.moment(), s.batch.Settings.Size)
	}
	if kept && s.keeping() && one.cacheable {
		at := len(s.kept.Commands) - len(c.Raw) + cap(c.Raw) - cap(one.Key) // the kept copy outlasts the round
		one.Key, one.Reason, one.queued = s.kept.Commands[at:][:len(one.Key)], stats.KeyNew, true
		s.keptSamples = append(s.keptSamples, one)
		return
	}
	if s.batch.Empty() {
		one.Hit = one.cacheable && s.Tally.Hits > hits
		reply := s.out[min(out, len(s.out)):]
		one.Bytes += len(reply)
		s.count(&one, reply)
		return
	}
	one.to = s.batch.Len()
	one.from = min(s.opsBefore, one.to-1) // a repeated read shares the op before it
	s.samples = append(s.samples, one)
}

// whyUncached returns what keeps a read from the cache before that is asked, or else stats.KeyNew.
func (s *session) whyUncached(c *command.Call) stats.Reason {
	switch {
	case s.usesCache(c):
		return stats.KeyNew
	case c.Spec.Class != command.Cacheable || len(c.Raw) >= largeCommand:
		return stats.NeverCached
	case s.tx != nil || s.keeping():
		return stats.InTransaction
	}
	return stats.ClientHasState
}

// countSamples completes the samples with what became of their ops.
func (s *session) countSamples(ops []batch.Op) {
	for i := range s.samples {
		one := &s.samples[i]
		one.Hit = one.cacheable
		for at := one.from; at < one.to; at++ {
			o := &ops[at]
			one.Bytes += o.ReplySize() / o.Reads()
			one.Hit = one.Hit && o.Hit()
			if one.cacheable && !o.Hit() {
				one.Reason = max(one.Reason, s.batch.WhyMissed(o))
			}
		}
		var reply []byte
		if o := &ops[one.from]; one.Hit && one.to == one.from+1 && !o.Shadowed() && !one.queued && o.ReplySize() <= maxCheckedReply {
			reply = o.Reply()
		}
		s.count(one, reply)
	}
	s.dropSamples()
}

// countKept completes the samples of a transaction that only reads, which has hit or else is the batch's last op.
func (s *session) countKept(commands []byte, hit bool, bytesEach int) {
	for _, one := range s.keptSamples {
		one.raw = commands
		if hit {
			one.Hit, one.Bytes = true, one.Bytes+bytesEach
			s.count(&one, nil)
		} else {
			one.Key, one.from, one.to = bytes.Clone(one.Key), s.batch.Len()-1, s.batch.Len()
			s.samples = append(s.samples, one)
		}
	}
	s.dropKeptSamples()
}

// countReleased completes the samples of a transaction that turns out not to use the cache.
func (s *session) countReleased() {
	for _, one := range s.keptSamples {
		one.cacheable, one.Reason = false, stats.InTransaction
		s.count(&one, nil)
	}
	s.dropKeptSamples()
}

func (s *session) dropKeptSamples() {
	const mostRoom = 8
	clear(s.keptSamples)
	s.keptSamples = s.keptSamples[:0]
	if cap(s.keptSamples) > mostRoom {
		s.keptSamples = nil
	}
}

func (s *session) dropSamples() {
	s.opsBefore = 0
	clear(s.samples)
	s.samples = s.samples[:0]
}

// count records a sample. reply is that of a hit, if the cache gave it.
func (s *session) count(one *sample, reply []byte) {
	if one.cacheable {
		one.Expires, one.Stored = s.host.Cache.Expiry(one.Key, s.batch.Now())
		if s.host.Traffic.Awaits(one.Key) {
			s.host.Cache.Notice(one.Key)
		}
	}
	if one.Hit {
		s.verify(one.raw, reply, one.Weight)
		if s.batch.AfterScript() {
			one.Reason = stats.AfterScript
		}
	}
	s.host.Traffic.Count(&one.Sample)
}

func (s *session) moment() stats.Moment {
	return stats.Moment{Time: s.batch.Now(), Reads: s.host.Traffic.Counters.Reads() + s.Tally.Reads}
}

var readSeed = maphash.MakeSeed()

// wayOfReading returns a hash that tells a cacheable read from those of its key that have other entries.
func wayOfReading(c *command.Call) uint64 {
	id, tail := c.Spec.CacheID, c.Tail()
	if c.Spec.Form == command.PerKey {
		id, tail = command.GetID, nil
	}
	return maphash.Bytes(readSeed, tail) + uint64(id)
}

// reread says what a read finds, if its key is awaited.
func (s *session) reread(c *command.Call, q *cache.Query) {
	if !s.Checks && s.host.Traffic.Awaits(q.Key) {
		s.host.Traffic.Reread(c.Spec.Name, q.Key, wayOfReading(c), s.host.Cache.Find(q, s.batch.Now()), s.moment())
	}
}

// rereadEach is reread for a read of several keys.
func (s *session) rereadEach(c *command.Call) {
	var q cache.Query
	s.keys = c.Spec.Keys(s.keys[:0], c.Args)
	for _, q.Key = range s.keys {
		s.Tally.Reads++
		s.reread(c, &q)
	}
}

// unsampled is the countdown of a session that serves no client.
const unsampled = math.MaxInt
