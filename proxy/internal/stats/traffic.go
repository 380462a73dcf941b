package stats

import (
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/nearcache/nearcache/proxy/internal/clock"
)

const (
	samplesPerTick = 1000 // beyond which the gap between samples doubles
	maxGap         = 2048
	// How often counts are halved, so that they show recent traffic.
	hotKeyTicks, reportTicks = 60, 300
	// keysPerSample is the most keys of one command that count as hot.
	keysPerSample = 16
)

// Traffic is what a sample of the commands shows: the hot keys, the report and the size curve. Light
// traffic is counted in full. Its memory is bounded, and its zero value is ready for use.
//
// No command waits for it: a sample that finds the lock taken is left out.
type Traffic struct {
	Counters Counters

	tags      [followSlots]atomic.Uint32 // of the keys in followed; written under mu
	doublings atomic.Int32               // of the mean gap between samples

	mu       sync.Mutex // guards the fields below
	samples  int        // in this tick, and at this gap
	ticks    int
	hotKeys  hotKeys
	patterns patterns
	commands map[string]*usage // only those that Redis lists
	followed [followSlots]followed
	follows  uint64 // reads that have been followed
	lives    lives
	// arguments has, by their hash, those of recent reads that missed although their key had entries.
	arguments [1024]uint64
	// evictionAge is that of the present size, as it was some rereads ago.
	evictionAge float64
	rereads     int
}

// Sample is a command that has been answered.
type Sample struct {
	Command string
	Key     []byte // its first, or nil
	Weight  int    // how many commands it stands for
	Bytes   int    // of it and its reply
	Write   bool
	Hit     bool
	Reason  Reason // for a read that is no hit
	// KeyCached says that its key had an entry before it. Arguments is then a hash of its
	// command and other arguments, or 0 if it was answered together with other keys.
	KeyCached bool
	Arguments uint64
	// Stored says that a cacheable read found or left an entry. Expires is when that ends, or would have.
	Stored  bool
	Expires clock.Time
}

// Next returns in how many commands a client is to take its next sample, and that sample's weight.
// Each command has the same chance, however short its connection's life and whatever loop sends it.
func (t *Traffic) Next() (in, weight int) {
	weight = 1 << t.doublings.Load()
	if weight == 1 {
		return 1, 1
	}
	return 1 + int(rand.ExpFloat64()/-math.Log1p(-1/float64(weight))), weight
}

// Name records the keys of a sampled command, which may have none. Each sample begins with it.
func (t *Traffic) Name(keys [][]byte, weight int) {
	if !t.mu.TryLock() {
		return
	}
	defer t.mu.Unlock()
	t.samples++
	if t.samples > samplesPerTick && 1<<t.doublings.Load() < maxGap {
		t.doublings.Add(1)
		t.samples = samplesPerTick / 4 // not so few that the next tick would undo it
	}
	step := 1 + (len(keys)-1)/keysPerSample
	for i := rand.IntN(step); i < len(keys); i += step {
		t.hotKeys.add(keys[i], weight*step)
	}
}

// Count adds a sampled read or write to the report.
func (t *Traffic) Count(s *Sample) {
	if !t.mu.TryLock() {
		return
	}
	defer t.mu.Unlock()
	if s.KeyCached && !s.Hit && s.Reason <= KeyUnprofitable {
		s.Reason = t.whyBesideEntries(s.Arguments)
	}
	t.command(s.Command).count(s)
	if s.Key != nil {
		t.patterns.find(s.Key).count(s)
	}
	if s.Expires > 0 {
		t.answered(s)
	}
}

// whyBesideEntries tells arguments that are ever new from those that come again, such as a hash's fields.
// The latter would hit, had their key not lost its entries.
func (t *Traffic) whyBesideEntries(arguments uint64) Reason {
	last := &t.arguments[arguments%uint64(len(t.arguments))]
	if arguments == 0 || *last == arguments {
		return WithOthers
	}
	*last = arguments
	return OtherArguments
}

func (t *Traffic) command(name string) *usage {
	if t.commands == nil {
		t.commands = map[string]*usage{}
	}
	if t.commands[name] == nil {
		t.commands[name] = new(usage)
	}
	return t.commands[name]
}

// Tick is called once a second. It samples more closely as traffic falls, and ages the counts.
func (t *Traffic) Tick() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for expected := t.samples; expected < samplesPerTick/4 && t.doublings.Load() > 0; expected = 2*expected + 1 {
		t.doublings.Add(-1)
	}
	t.samples = 0
	t.ticks++
	if t.ticks%hotKeyTicks == 0 {
		t.hotKeys.halve()
	}
	if t.ticks%reportTicks != 0 {
		return
	}
	t.patterns.halve(&t.patterns.root)
	for _, u := range t.commands {
		u.halve()
	}
	t.lives.keys.halve()
	t.lives.reads.halve()
	for i := range t.followed {
		t.followed[i].weight /= 2
	}
}

// HotKeys returns the most used keys, hottest first.
func (t *Traffic) HotKeys() []HotKey {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.hotKeys.top()
}

// Report returns the rows for the patterns and for the commands, busiest first.
func (t *Traffic) Report() (patterns, commands []Row) {
	t.mu.Lock()
	patterns = t.patterns.root.appendRows(nil, "")
	for name, u := range t.commands {
		if u.commands() >= 1 {
			commands = append(commands, u.row(name, "PATTERN"))
		}
	}
	t.mu.Unlock()
	return warnOfOverlaps(busiestFirst(patterns)), busiestFirst(commands)
}
