package backend

import (
	"github.com/nearcache/nearcache/proxy/internal/cache"
	"github.com/nearcache/nearcache/proxy/internal/clock"
	"github.com/nearcache/nearcache/proxy/internal/resp"
	"github.com/nearcache/nearcache/proxy/internal/settings"
	"github.com/nearcache/nearcache/proxy/internal/stats"
)

// A lane has tracking on with OPTIN, so Redis tracks nothing that it reads. A fill has its key watched
// in one of three ways:
//
//   - by a prefix that Redis broadcasts to the link, if one covers the key (monitor.go);
//   - else singly, within the budget, by CLIENT CACHING before the fill's PTTL;
//   - or singly by a PTTL on a side lane, if the lane itself cannot opt in (side.go).

var cmdOptIn = resp.Command("CLIENT", "CACHING", "yes")

// optIn is a CLIENT CACHING within a request. Its reply is the lane's, and is not counted.
type optIn struct {
	key    []byte
	offset int // in Commands
	before int // the number of the reply that follows it
}

// giveSources makes a new shared lane able to fill, if the node allows it now.
func (l *Lane) giveSources(key laneKey) {
	n := l.node
	l.chooseSource = l.sourceFor
	l.tracker, l.mode = n.currentTracker(), n.mode()
	if l.mode.fills {
		l.user = n.userOf(key.identity.Login)
	}
	touch := func(name []byte) clock.Time { return n.touch(key, name) }
	untracked := func(parent *cache.Source) *cache.Source {
		s := cache.Trusted(parent)
		s.OnUse, s.Replica = touch, n.replicaNumber()
		return s
	}
	l.expiring, l.lasting = untracked(n.expiring), untracked(n.lasting)
	if l.tracker == nil && !l.mode.tracks {
		l.Source = l.expiring
	}
	if l.tracker == nil {
		return
	}
	l.holder = n.budget.NewHolder()
	l.sitOutWithLink(l.Pipe)
	l.side.needed.Store(l.tracker.redirect == "" && !key.identity.RESP3)
	l.Source, l.broadcast = cache.NewSource(l.tracker.source, l.fence), cache.NewSource(l.tracker.source, l.fence)
	l.Source.Replica, l.broadcast.Replica = n.replicaNumber(), n.replicaNumber()
	// A prefix is credited with the keys under it that are still tracked singly, too. It is charged for
	// their writes, and takes each of them over at its next fill.
	l.Source.OnSample, l.broadcast.OnSample = l.tracker.prefixes.Hit, l.tracker.prefixes.Hit
	l.Source.OnUse = touch
	l.broadcast.OnUse = func(name []byte) clock.Time {
		l.tracker.prefixes.Hit(name, 1) // the sample misses rare hits, and all but the first key of an MGET
		return touch(name)
	}
}

// BeginFill is cache.Begin for a read that is about to be added to r, and so to l. For a fill of its
// own, the caller must then call AskLife before it adds the read.
func (l *Lane) BeginFill(r *Request, q *cache.Query, now clock.Time, join cache.Join) (*cache.Fill, stats.Skip) {
	c := l.node.opts.Cache
	if now := c.Settings(); now.Caches() && !l.mayFill(now.PolicyOf(q.Key)) {
		return nil, stats.Untracked
	}
	if r.trip.Lane == 0 { // once it has a fill, other clients read it
		r.trip.Lane = l.id
	}
	f, skip := c.Begin(q, l.chooseSource, &r.trip, now, join)
	if skip == stats.NotSkipped && l.tracker != nil {
		r.tracked = l.Source
	}
	return f, skip
}

func (l *Lane) mayFill(policy settings.Policy) bool {
	if policy.Tracked() {
		return l.user != nil && l.tracker != nil && !l.Source.Lost()
	}
	return l.user != nil && !l.expiring.Lost()
}

// sourceFor returns what a fill of key would depend on, or nil if Redis cannot be asked to watch it.
func (l *Lane) sourceFor(key []byte, repeated bool) *cache.Source {
	switch policy := l.node.opts.Cache.Settings().PolicyOf(key); {
	case !l.mayFill(policy): // the settings have just changed
	case policy.OutlastsWrites:
		return l.lasting
	case !policy.Tracked():
		return l.expiring
	case l.tracker.prefixes.Covers(key):
		return l.broadcast
	case l.holder.Has(key), l.holder.Take(key):
		return l.Source
	case repeated && l.node.budget.Spent(len(key)):
		l.tracker.prefixes.Wish(key)
	}
	return nil
}

// AskLife adds a PTTL of the fill's key, because Redis reports an expiry late. It goes before the read:
// there it also tells an absent key, and has the key tracked if that is to be. Without tracking it
// goes after as well, in case someone sets the key in between. It has one reply.
func (r *Request) AskLife(f *cache.Fill) { r.askLife(f.Key(), f.Source() == r.tracked) }

func (r *Request) askLife(key []byte, track bool) {
	if track {
		r.optIns = append(r.optIns, optIn{key: key, offset: len(r.Commands), before: r.Count})
		r.Commands = append(r.Commands, cmdOptIn...)
	}
	r.Commands = appendPTTL(r.Commands, key)
	r.Count++
	r.extra++
}

// AddOwn adds a command of the proxy's own, which has one reply.
func (r *Request) AddOwn(command []byte) {
	r.Commands = append(r.Commands, command...)
	r.Count++
	r.extra++
}

func appendPTTL(commands, key []byte) []byte {
	return resp.AppendBulk(append(commands, "*2\r\n$4\r\nPTTL\r\n"...), key)
}

// takeOptIn reports whether frame, the next reply to r, is that to a CLIENT CACHING.
func (l *Lane) takeOptIn(r *Request, frame []byte) bool {
	if r.optedIn == len(r.optIns) || r.optIns[r.optedIn].before != len(r.ends) {
		return false
	}
	if resp.IsError(frame) {
		l.notTracked(r.optIns[r.optedIn].key)
		if !Transient(frame) {
			l.side.needed.Store(true)
		}
	}
	r.optedIn++
	return true
}

// notTracked keeps a key that nobody watches from being stored.
func (l *Lane) notTracked(key []byte) {
	l.node.opts.Cache.Invalidate(key)
	l.node.budget.Forget(key, false)
}

// disown drops what depends on the lane.
func (l *Lane) disown() {
	if l.tracker != nil {
		l.node.opts.Cache.Lose(l.Source)
		l.node.opts.Cache.Lose(l.broadcast)
		l.holder.Close()
	}
}

// drop drops what the lane has filled so far.
func (l *Lane) drop() {
	if l.tracker != nil {
		l.node.opts.Cache.Drop(l.Source)
		l.node.opts.Cache.Drop(l.broadcast)
	}
}
