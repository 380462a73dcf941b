package tracking

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// ReviewInterval is how often Review is to be called.
const ReviewInterval = 250 * time.Millisecond

// What broadcasting costs Redis, in CPU time.
const (
	messageCost = 4 * time.Microsecond  // each message, which takes a system call
	keyCost     = 800 * time.Nanosecond // each key in one
	walkCost    = 50 * time.Nanosecond  // each prefix, at every write to any key
	// tolerated is the loss, over about a second, at which prefixes are given up.
	tolerated = 250 * time.Microsecond
)

const (
	fewPrefixes    = 16 // more are used only if the empty prefix does not pay
	maxPrefixes    = 64
	maxPrefixBytes = 128
	maxWishes      = 256
	idleLife       = time.Minute
	// warmUp is how long the votes for a new prefix and its fills stand in for its hits, against the cost of other keys' writes.
	// Meanwhile all have their full worth. A hit in a pipeline is worth little until the others hit too, and they never would.
	// What one review does not need is kept for the next, or a short lull in the reads would get the prefix banned.
	warmUp = 10 * time.Second
)

type prefix struct {
	text  string
	hits  atomic.Int64 // since the last review
	fills atomic.Int64 // likewise
	costs atomic.Int64 // likewise

	gain    time.Duration // a moving sum
	promise time.Duration // what is left of the worth of its votes and fills: see warmUp
	added   time.Duration
	lastHit time.Duration
}

// Prefixes is what one connection has Redis broadcast. A key gets its widest prefix first, such as
// "user:". If that one's writes cost more than its hits spare, it is banned for a while and the key
// gets a narrower one, in the end its own name.
//
// Review, Abandon and Confirm belong to one goroutine. The other methods are safe for concurrent use.
// The zero value is ready for use.
type Prefixes struct {
	active atomic.Pointer[[]*prefix]

	mu     sync.Mutex // guards the fields below
	wishes [maxWishes][]byte
	wished int

	planned []*prefix
	bans    bans
}

func (p *Prefixes) list() []*prefix {
	if list := p.active.Load(); list != nil {
		return *list
	}
	return nil
}

func covering(list []*prefix, key []byte) *prefix {
	for _, candidate := range list {
		if n := len(candidate.text); len(key) >= n && string(key[:n]) == candidate.text {
			return candidate
		}
	}
	return nil
}

// Len returns the number of prefixes in force.
func (p *Prefixes) Len() int { return len(p.list()) }

// Covers reports whether Redis broadcasts changes to key, which is about to be filled.
func (p *Prefixes) Covers(key []byte) bool {
	found := covering(p.list(), key)
	if found != nil {
		found.fills.Add(1)
	}
	return found != nil
}

// Wish records that key would have been cached if it were covered. It does not wait.
func (p *Prefixes) Wish(key []byte) {
	if !p.mu.TryLock() {
		return
	}
	defer p.mu.Unlock()
	wish := &p.wishes[p.wished%maxWishes]
	*wish = append((*wish)[:0], key[:min(len(key), maxPrefixBytes)]...)
	p.wished++
}

// Hit credits key's prefix with so many hits.
func (p *Prefixes) Hit(key []byte, hits int) {
	if found := covering(p.list(), key); found != nil {
		found.hits.Add(int64(hits))
	}
}

// Reported charges a prefix for a message with so many keys, and reports whether one covers the first.
func (p *Prefixes) Reported(first []byte, keys int) bool {
	found := covering(p.list(), first)
	if found != nil {
		found.costs.Add(int64(messageCost + time.Duration(keys)*keyCost))
	}
	return found != nil
}

// Change is what Redis must be told after a review.
type Change struct {
	// Restart means that broadcasting must be turned off first, because Redis cannot end one prefix
	// alone. Whatever was cached under any prefix must then be dropped.
	Restart bool
	Add     []string
}

// Review gives up the prefixes that do not pay and chooses new ones. worth is what a hit spares
// Redis, and fullWorth what it would if all reads hit. writes is the number that Redis has run since the last
// review. After a Restart nothing is covered, and what is added is not covered, until Confirm.
func (p *Prefixes) Review(now, worth, fullWorth time.Duration, writes int64) Change {
	p.bans.noteWrites(now, writes)
	before := p.list()
	p.planned = p.keepers(now, worth, fullWorth, writes)
	if now >= p.bans.nextTrial {
		p.grantWishes(now, fullWorth)
	}
	var change Change
	change.Restart = slices.ContainsFunc(before, func(old *prefix) bool { return !slices.Contains(p.planned, old) })
	if change.Restart {
		p.active.Store(nil)
	}
	for _, next := range p.planned {
		if change.Restart || !slices.Contains(before, next) {
			change.Add = append(change.Add, next.text)
		}
	}
	return change
}

// InUse reports whether there is anything to review.
func (p *Prefixes) InUse() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.wished > 0 || p.Len() > 0
}

// Abandon is a review that gives up every prefix and every wish.
func (p *Prefixes) Abandon() Change {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.wished, p.planned = 0, nil
	change := Change{Restart: p.Len() > 0}
	p.active.Store(nil)
	return change
}

// Confirm records whether Redis has accepted the last Change.
func (p *Prefixes) Confirm(now time.Duration, accepted bool) {
	if !accepted {
		p.bans.nextTrial = now + longestPause
		return
	}
	planned := p.planned
	p.active.Store(&planned)
}

// keepers settles the accounts of the prefixes, and returns those that stay. To give one up drops the
// entries under all, so small losses are borne while the others gain much more.
func (p *Prefixes) keepers(now, worth, fullWorth time.Duration, writes int64) []*prefix {
	list := slices.Clone(p.list())
	var gains, losses time.Duration
	for _, old := range list {
		old.settle(now, worth, fullWorth, writes)
		gains += max(old.gain, 0)
		losses -= min(old.gain, 0)
	}
	if losses > tolerated+gains/2 {
		slices.SortStableFunc(list, func(a, b *prefix) int { return cmp.Compare(a.gain, b.gain) })
		for losses > (tolerated+gains/2)/2 { // well below the limit, or the next would soon follow
			p.bans.add(list[0].text, now, p.Len() > 1)
			losses += list[0].gain
			list = list[1:]
		}
	}
	return slices.DeleteFunc(list, func(old *prefix) bool { return now-old.lastHit >= idleLife })
}

func (p *prefix) settle(now, worth, fullWorth time.Duration, writes int64) {
	hits, fills := p.hits.Swap(0), p.fills.Swap(0)
	if hits > 0 {
		p.lastHit = now
	}
	// The other half of a hit's worth is left to pay for fills.
	worth, fullWorth = worth/2, fullWorth/2
	walk := time.Duration(writes) * walkCost
	if now-p.added < warmUp {
		p.promise += time.Duration(hits+fills)*fullWorth - time.Duration(hits)*worth
		covered := min(walk, p.promise)
		p.promise, walk = p.promise-covered, walk-covered
	}
	p.gain = p.gain*3/4 + time.Duration(hits)*worth - time.Duration(p.costs.Swap(0)) - walk
}
