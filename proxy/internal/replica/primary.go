package replica

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearcache/nearcache/proxy/internal/backend"
	"github.com/nearcache/nearcache/proxy/internal/clock"
)

const (
	// probeInterval is how often a primary is asked for its offset while there are reads for its replicas.
	probeInterval = 10 * time.Millisecond
	// probePause is the least time between two probes, however many wait for one.
	probePause = time.Millisecond
	// refusalPause is long because each refusal leaves a mark in Redis's ACL log.
	refusalPause = 5 * time.Second
	maxMarks     = 1024
)

// idleInterval is how often a node is asked when nothing calls for it.
func (r *Router) idleInterval() time.Duration { return min(r.opts.Lease/4, 500*time.Millisecond) }

// mark says that a primary's writes up to a time all lie before an offset.
type mark struct {
	asked  clock.Time
	offset int64
}

// rights is the rules of some users on one node. It never changes.
type rights struct {
	asked clock.Time
	users []string
	rules []string // see backend.Replication
}

// primary keeps the marks against which its replicas are measured.
type primary struct {
	router   *Router
	node     *backend.Node
	stop     context.CancelFunc
	wanted   chan struct{} // a read could go to a replica
	urgent   chan struct{} // someone waits for a probe
	replicas atomic.Pointer[[]*replica]
	rights   atomic.Pointer[rights]

	mu        sync.Mutex // guards the fields below, and changes of replicas
	id        string     // of the history to which the marks belong, or "" if the node is no primary
	marks     []mark     // oldest first
	announced []string
	users     map[string]bool // who have had reads for a replica
}

func (r *Router) startPrimary(ctx context.Context, node *backend.Node) *primary {
	p := &primary{router: r, node: node, wanted: make(chan struct{}, 1), urgent: make(chan struct{}, 1), users: map[string]bool{}}
	p.replicas.Store(new([]*replica))
	p.rights.Store(new(rights))
	ctx, p.stop = context.WithCancel(ctx)
	r.running.Go(func() { p.run(ctx) })
	return p
}

func (p *primary) run(ctx context.Context) {
	for warned := false; ctx.Err() == nil; {
		err := p.probe(ctx)
		if backend.FailureOf(err) == backend.Refused {
			if !warned {
				p.router.opts.Logger.Warn("all reads go to the primary, because it refuses INFO; give the user in --redis +info", "error", err)
			}
			warned = true
			pause(ctx, refusalPause, nil, nil)
			continue
		}
		pause(ctx, probePause, nil, nil)
		if !pause(ctx, min(probeInterval, p.router.idleInterval())-probePause, p.urgent, nil) {
			pause(ctx, p.router.idleInterval()-probeInterval, p.urgent, p.wanted)
		}
	}
}

// pause reports whether it was cut short by one of the channels.
func pause(ctx context.Context, d time.Duration, cut, alsoCut <-chan struct{}) bool {
	select {
	case <-cut:
		return true
	case <-alsoCut:
		return true
	case <-time.After(d):
	case <-ctx.Done():
	}
	return false
}

func (p *primary) probe(ctx context.Context) error {
	asked, known := clock.Now(), p.rights.Load()
	p.mu.Lock()
	users := slices.Sorted(maps.Keys(p.users))
	p.mu.Unlock()
	// Rights are not replicated, and Redis reports no change of them.
	interval := p.router.idleInterval()
	if slices.Contains(known.rules, "") {
		interval = refusalPause
	}
	askRights := asked-known.asked >= interval || int64(known.asked) <= p.router.reset.Load() || len(users) > len(known.users)
	if !askRights {
		users = nil
	}
	state, err := p.node.AskReplication(ctx, users)
	if err != nil {
		return err
	}
	if askRights {
		p.noteRights(&rights{asked: asked, users: users, rules: state.Rules})
	}
	p.addMark(&state, asked)
	for _, replica := range *p.replicas.Load() {
		poke(replica.marked)
	}
	return nil
}

// noteRights drops the replicas' entries if a user's rules have changed. It does not leave that to each replica's
// probe, since entries without tracking outlast a replica that no longer answers.
func (p *primary) noteRights(now *rights) {
	before := p.rights.Swap(now)
	for i, user := range before.users {
		if now.rules[slices.Index(now.users, user)] != before.rules[i] { // users are only ever added
			for _, replica := range *p.replicas.Load() {
				replica.node.Drop()
			}
			return
		}
	}
}

func (p *primary) addMark(state *backend.Replication, asked clock.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !state.Primary {
		state.ID = "" // its offset says nothing of the writes that have been acknowledged
	}
	if state.ID != p.id {
		p.id, p.marks = state.ID, nil
	}
	p.announced = state.Replicas
	if last := len(p.marks) - 1; last >= 0 && p.marks[last].offset == state.Offset {
		p.marks = p.marks[:last]
	}
	if len(p.marks) == maxMarks { // the older half is thinned out, which can only make a replica seem to lag more
		for i := range maxMarks / 4 {
			p.marks[i] = p.marks[2*i]
		}
		p.marks = slices.Delete(p.marks, maxMarks/4, maxMarks/2)
	}
	p.marks = append(p.marks, mark{asked, state.Offset})
}

// measure returns the time up to which an offset in a history proves a replica, and for how long it has been
// behind. It reports false if the history is not the primary's.
func (p *primary) measure(id string, offset int64, asked clock.Time) (proven clock.Time, lag time.Duration, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if id == "" || id != p.id {
		return 0, 0, false
	}
	reached := len(p.marks)
	for reached > 0 && p.marks[reached-1].offset > offset {
		reached--
	}
	if reached > 0 {
		proven = p.marks[reached-1].asked
	}
	if reached < len(p.marks) {
		lag = max(0, asked-max(proven, p.marks[0].asked))
	}
	return proven, lag, true
}

// wantUser has a user's rules compared from the next probe on.
func (p *primary) wantUser(name string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.users[name] = true
}

func (p *primary) announcedReplicas() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.announced
}

func (p *primary) adopt(r *replica) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.replicas.Store(new(append(slices.Clone(*p.replicas.Load()), r)))
}

func (p *primary) disown(r *replica) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.replicas.Store(new(slices.DeleteFunc(slices.Clone(*p.replicas.Load()), func(other *replica) bool { return other == r })))
}
